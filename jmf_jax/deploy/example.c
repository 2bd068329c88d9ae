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

/* Ends the cell at *rest, and moves *rest to the next one, or to NULL. */
static char *next_cell(char **rest) {
    char *cell = *rest + strspn(*rest, " "), *end = cell + strcspn(cell, ",\r\n");
    *rest = *end == ',' ? end + 1 : NULL;
    *end = 0;
    return cell;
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
    char *rest = fgets(line, LONGEST, stdin);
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
    for (long number = 2; (rest = fgets(line, LONGEST, stdin)); number++) {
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
