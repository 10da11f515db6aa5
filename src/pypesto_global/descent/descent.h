/* The descent of gauss_newton.py and tether.py, compiled. Python reads its structure from here. */

#include "likelihood.h"

typedef enum { RUNNING, CONVERGED, DROPPED, UNSTARTED, OUT_OF_EVALUATIONS, NEAR_TARGET } Ending;

enum { ROUGH, FINE, FULL };
enum { WINDOW = 4 };

/* Vectors are in search coordinates, unless they are said to be in the unit box. */
typedef struct {
    const double *lower;
    const double *upper;
    const double *width;
    const int *is_log;        /* whether the coordinate is the log10 of the parameter */
    const double *tolerances; /* per accuracy; the constants of gauss_newton.py from here on */
    double hopeless;
    double crawl;
    double contender;
    int doublings;
    int max_iterations;
    double settled; /* that of tether.py */

    double rival;
    double polish; /* its tolerance, or 0 */
    double patience;
    int finest; /* accuracy */
    const double *anchor;
    const double *springs; /* over the sum of squared residuals */
    double strength;       /* that of most springs; 0 if there is no tether */
    double evaluations_left;
    double target; /* It returns after an iteration that ends below this. */

    double *z; /* from here on, the state */
    double radius;
    int accuracy;
    int iteration;
    int crawls;
    int n_values;
    double *values; /* of the last iterations at this accuracy */
    int has_secant;
    int secant_helps;
    double *secant; /* its curvature, step and foreseen gradient, in the unit box */
    int n_plain;
    int n_sensitive;
    int n_failed;
    int n_iterates;
    double *iterates; /* per row: the value, its unit, and all free parameters */
    double *room;
} Descent;

/* Coleman and Li's scaled quadratic model in the unit box; trust_region.py explains it. */
typedef struct {
    int n;
    const double *gradient;
    const double *hessian;
    double *scaling;
    double *lowest;
    double *highest;
    double *reflections; /* Householder's, which make the scaled Hessian tridiagonal */
    double *diagonal;
    double *beside;
    double *slopes;
    double least_damping;
    double damping;
} Quadratic;

/* `room` takes n + 6 vectors. */
Quadratic quadratic_model(int n, const double *u, const double *gradient, const double *hessian,
                          double *room);
double greatest_gain(const Quadratic *q);
double predicted_gain(const Quadratic *q, const double *step);
double scaled_length(const Quadratic *q, const double *step);
void trust_region_step(Quadratic *q, double radius, double *step);
void damped_step(const Quadratic *q, const double *gradient, double *step);

static inline double bilinear(int n, const double *matrix, const double *a, const double *b) {
    double sum = 0;
    for (int i = 0; i < n; i++) sum += a[i] * dot(n, matrix + i * n, b);
    return sum;
}
