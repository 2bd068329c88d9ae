/* Filters a CSV from standard input, one step a line. Its header names the observations and the
 * inputs. An empty cell is missing. A column time, in seconds, says how many steps each line is.
 * With a column trajectory, whose rows must be together, each starts afresh.
 *
 *     cc -O2 -I.. filter_csv.c ../$name.c -lm -o filter_csv && ./filter_csv < rows.csv
 */
#include <ctype.h>
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "../$name.h"

enum { WANTED = $NAME_OBSERVATIONS + $NAME_INPUTS, LONGEST = 65536, MOST_NAMES = 65536, MOST_STEPS = 1000 };

/* Takes the quotes off the cell at *rest and ends it. Moves *rest to the next one, or to NULL. */
static char *next_cell(char **rest) {
    char *cell = *rest + strspn(*rest, " "), *from = cell, *to = cell;
    const int has_quotes = *from == '"';
    for (int inside = 0; *from && (inside || !strchr(",\r\n", *from)); from++)
        if (!has_quotes || *from != '"' || (inside && from[1] == '"' && from++))
            *to++ = *from;
        else
            inside = !inside;
    *rest = *from == ',' ? from + 1 : NULL;
    while (to > cell && to[-1] == ' ') to--;
    *to = 0;
    return cell;
}

/* Reads a line, or several if a quoted cell holds a line break. NULL at the end of the input. */
static char *next_row(char *row) {
    int inside = 0, quoted = 0, at_start = 1, length = 0, c;
    while ((c = getchar()) != EOF && (inside || c != '\n') && length < LONGEST - 1) {
        row[length++] = (char)c;
        if (at_start) quoted = c == '"';
        inside ^= quoted && c == '"';
        at_start = !inside && (c == ',' || (at_start && c == ' '));
    }
    if (inside || length == LONGEST - 1) {
        fprintf(stderr, "error: a quote is never closed, or a line is over %d bytes.\n", LONGEST - 2);
        exit(1);
    }
    row[length] = 0;
    return c == EOF && !length ? NULL : row;
}

static void fail(long line, const char *problem) {
    fprintf(stderr, "error: line %ld: %s\n", line, problem);
    exit(1);
}

/* Whether a heading begins with this lower-case word, in any case. */
static int begins(const char *heading, const char *word) {
    while (*word && tolower((unsigned char)*heading) == *word) heading++, word++;
    return !*word && !isalpha((unsigned char)*heading);
}

/* Whether this name begins a trajectory. Only the names' FNV-1a hashes are kept. */
static int is_new(const char *name, long line) {
    static uint64_t seen[MOST_NAMES];
    static int count;
    uint64_t hash = 14695981039346656037u;
    while (*name) hash = (hash ^ (unsigned char)*name++) * 1099511628211u;
    if (count && seen[count - 1] == hash) return 0;
    for (int i = 0; i < count; i++)
        if (seen[i] == hash) fail(line, "this trajectory came before. Sort the rows by trajectory.");
    if (count == MOST_NAMES) fail(line, "there are too many trajectories. Split the file.");
    seen[count++] = hash;
    return 1;
}

int main(void) {
    static char line[LONGEST];
    const char *states[] = $NAME_STATE_NAMES, *observations[] = $NAME_OBSERVATION_NAMES;
    const char *inputs[] = $NAME_INPUT_NAMES, *names[WANTED];
    int columns[WANTED], time_column = -1, name_column = -1, dt = -1;
    double usual = $usual_dt, time = 0, before = NAN;
    $name_real row[WANTED + 1], gap[WANTED + 1];
    $name_state state;
    $name_estimate estimate;

    for (int i = 0; i < WANTED; i++) {
        names[i] = i < $NAME_OBSERVATIONS ? observations[i] : inputs[i - $NAME_OBSERVATIONS];
        columns[i] = -1;
        row[i] = gap[i] = NAN;
        if (i >= $NAME_OBSERVATIONS && !strcmp(names[i], "dt")) dt = i;
    }
    char *rest = next_row(line);
    for (int column = 0; rest; column++) {
        const char *heading = next_cell(&rest);
        int wanted = 0;
        for (int i = 0; i < WANTED; i++)
            if (!strcmp(heading, names[i])) columns[i] = column, wanted = 1;
        if (!wanted && begins(heading, "trajectory")) name_column = column;
        if (!wanted && time_column < 0 &&
            (begins(heading, "time") || begins(heading, "timestamp") || begins(heading, "datetime") || !strcmp(heading, "t")))
            time_column = column;
    }
    for (int i = 0; i < WANTED; i++)
        if (columns[i] < 0 && (i != dt || isnan(usual))) {
            fprintf(stderr, "error: the column %s is missing.\n", names[i]);
            return 1;
        }
    if (dt >= 0 && columns[dt] >= 0) time_column = -1; /* The rows give their own durations. */

    for (int i = 0; states[i]; i++) printf("%s%c", states[i], states[i + 1] ? ',' : '\n');
    $name_init(&state, NULL);
    for (long number = 2; (rest = next_row(line)); number++) {
        int found = 0, has_time = time_column < 0;
        for (int column = 0; rest; column++) {
            char *end, *cell = next_cell(&rest);
            const double value = strtod(cell, &end);
            if (column == name_column && is_new(cell, number)) $name_init(&state, NULL), before = NAN;
            if (column == time_column) time = value, has_time = *cell && !*end && isfinite(value);
            for (int i = 0; i < WANTED; i++)
                if (columns[i] == column && !*end) row[i] = *cell ? ($name_real)value : NAN, found++;
        }
        for (int i = 0; i < WANTED; i++) found += columns[i] < 0;
        if (found < WANTED) fail(number, "it lacks a cell, or one is no number.");
        if (!has_time) fail(number, "its time is no number. Give seconds.");

        const double elapsed = time_column < 0 || isnan(before) ? usual : time - before;
        if (isnan(usual)) usual = elapsed;
        const double ratio = isnan(usual) ? 1 : elapsed / usual, steps = fmax(rint(ratio), 1);
        if (!(ratio >= (dt < 0 ? 0.5 : 0)) || steps >= MOST_STEPS)
            fail(number, "its time does not follow the last by the model's steps. Give seconds, in order.");
        if (dt >= 0 && columns[dt] < 0) row[dt] = gap[dt] = ($name_real)(elapsed / steps);
        /* A dropped row is a step with no observation, and with the inputs of the row before. */
        for (int n = 1; n < steps; n++) $name_step(&state, gap, gap + $NAME_OBSERVATIONS, &estimate);
        $name_step(&state, row, row + $NAME_OBSERVATIONS, &estimate);
        for (int i = $NAME_OBSERVATIONS; i < WANTED; i++) gap[i] = row[i];
        before = time;
        for (int i = 0; states[i]; i++)
            printf("%.$digitsg%c", (double)estimate.mean[i], states[i + 1] ? ',' : '\n');
    }
    return 0;
}
