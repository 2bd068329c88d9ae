/* Filters a CSV from standard input, one step a line. Its header names the observations and the
 * inputs. An empty cell is missing. Without a column dt, each step takes the usual time.
 *
 *     cc -O2 -I.. filter_csv.c ../$name.c -lm -o filter_csv && ./filter_csv < rows.csv
 */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "../$name.h"

enum { WANTED = $NAME_OBSERVATIONS + $NAME_INPUTS, LONGEST = 65536 };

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
int main(void) {
    static char line[LONGEST];
    const char *states[] = $NAME_STATE_NAMES, *observations[] = $NAME_OBSERVATION_NAMES;
    const char *inputs[] = $NAME_INPUT_NAMES, *names[WANTED];
    int columns[WANTED];
    $name_real row[WANTED + 1];
    $name_state state;
    $name_estimate estimate;

    for (int i = 0; i < WANTED; i++) {
        names[i] = i < $NAME_OBSERVATIONS ? observations[i] : inputs[i - $NAME_OBSERVATIONS];
        columns[i] = -1;
        row[i] = $usual_dt;
    }
    char *rest = next_row(line);
    for (int column = 0; rest; column++) {
        const char *heading = next_cell(&rest);
        for (int i = 0; i < WANTED; i++)
            if (!strcmp(heading, names[i])) columns[i] = column;
    }
    for (int i = 0; i < WANTED; i++)
        if (columns[i] < 0 && (strcmp(names[i], "dt") || isnan(row[i]))) {
            fprintf(stderr, "error: the column %s is missing.\n", names[i]);
            return 1;
        }

    for (int i = 0; states[i]; i++) printf("%s%c", states[i], states[i + 1] ? ',' : '\n');
    $name_init(&state, NULL);
    for (long number = 2; (rest = next_row(line)); number++) {
        int found = 0;
        for (int column = 0; rest; column++) {
            char *end, *cell = next_cell(&rest);
            const double value = strtod(cell, &end);
            for (int i = 0; i < WANTED; i++)
                if (columns[i] == column && !*end) row[i] = *cell ? ($name_real)value : NAN, found++;
        }
        for (int i = 0; i < WANTED; i++) found += columns[i] < 0;
        if (found < WANTED) {
            fprintf(stderr, "error: line %ld lacks a cell, or one is no number.\n", number);
            return 1;
        }
        $name_step(&state, row, row + $NAME_OBSERVATIONS, &estimate);
        for (int i = 0; states[i]; i++)
            printf("%.$digitsg%c", (double)estimate.mean[i], states[i + 1] ? ',' : '\n');
    }
    return 0;
}
