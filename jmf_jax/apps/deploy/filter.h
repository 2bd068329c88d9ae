/* $kind, written by jmf_jax. C99, with only libm. It allocates nothing and has no globals, so any
 * number of instances may run, on any threads. Do not compile it with -ffast-math: NaN has a meaning.
 *
$legend
 */
#ifndef $NAME_H
#define $NAME_H

#ifdef __cplusplus
extern "C" {
#endif

#define $NAME_STATES $states
#define $NAME_OBSERVATIONS $observations
#define $NAME_INPUTS $inputs
#define $NAME_MODES $modes
/* Initialisers for arrays of strings, which end in a null pointer. */
$names

typedef $real $name_real;

/* Opaque. It may be copied. */
typedef struct {
    $real values[$size];
    $real held[$NAME_OBSERVATIONS];
    $real started;
} $name_state;

typedef struct {
$fields
} $name_estimate;

/* x0 is the state one step before the first row. With NULL, $without_x0 */
void $name_init($name_state *state, const $real *x0);

/* NaN in y is missing. $without_u */
void $name_step($name_state *state, const $real *y, const $real *u, $name_estimate *out);

#ifdef __cplusplus
}
#endif
#endif
