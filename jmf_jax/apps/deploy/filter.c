/* Written by jmf_jax from the filter's own init and step. See $name.h. */
#include "$name.h"

#include <math.h>
#include <stdint.h>

#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__) || defined(_M_FP_FAST)
#error "NaN marks what is missing, so compile this without -ffast-math, -ffinite-math-only or /fp:fast. Give armclang -ffp-mode=full."
#endif

/* helper */
static void $name_copy($name_real *to, const $name_real *from, int count) {
    for (int i = 0; i < count; i++) to[i] = from[i];
}

/* helper */
/* The nearest float16: 11 significant bits, in steps of at least 2^-24, up to 65504. */
static $name_real $name_half($name_real x) {
    int exponent;
    if (!(fabs$f(x) < 65520)) return x * INFINITY;
    frexp$f(x, &exponent);
    exponent = exponent < -13 ? -24 : exponent - 11;
    return ldexp$f(rint$f(ldexp$f(x, -exponent)), exponent);
}
/* helper */
/* Lambert's continued fraction at x / 4, doubled twice. Unlike libm's, it vectorises. */
static inline $name_real $name_tanh($name_real x) {
    if (sizeof x > sizeof(float)) return tanh$f(x);
    const $name_real t = 0.25$f * (x > 9 ? 9 : x < -9 ? -9 : x), s = t * t;
    const $name_real p = t * (1 + s * (5.0$f / 39 + s * (2.0$f / 715 + s * (1.0$f / 135135))));
    const $name_real q = 1 + s * (6.0$f / 13 + s * (10.0$f / 429 + s * (4.0$f / 19305)));
    const $name_real p2 = 2 * p * q, q2 = p * p + q * q;
    return 2 * p2 * q2 / (p2 * p2 + q2 * q2);
}

/* helper */
/* out = x W, four rows of W at a time. */
static void $name_dense(const $name_real *W, const $name_real *x, int rows, int columns,
                        $name_real *out) {
    int i = 0;
    for (int j = 0; j < columns; j++) out[j] = 0;
    for (; i + 4 <= rows; i += 4, W += 4 * columns) {
        const $name_real a = x[i], b = x[i + 1], c = x[i + 2], d = x[i + 3];
        for (int j = 0; j < columns; j++)
            out[j] += (a * W[j] + b * W[j + columns]) + (c * W[j + 2 * columns] + d * W[j + 3 * columns]);
    }
    for (; i < rows; i++, W += columns)
        for (int j = 0; j < columns; j++) out[j] += x[i] * W[j];
}

/* helper */
$definitions
void $name_init($name_state *state, const $name_real *x0) {
    for (int i = 0; i < $NAME_OBSERVATIONS; i++) state->held[i] = NAN;
    state->started = x0 != 0;
    if (x0)
        $name_from(x0, state->values);
    else
        $name_cold(state->values);
}

void $name_step($name_state *state, const $name_real *y, const $name_real *u, $name_estimate *out) {
    $name_real next[$size];
$prelude    $name_advance(state->values, y, u, next, out);
    $name_copy(state->values, next, $size);
}
