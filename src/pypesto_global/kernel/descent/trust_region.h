/* Steps of the interior trust-region method of Coleman and Li (1996), in the unit box.
 *
 * Each coordinate is scaled by the root of its distance to the bound that the gradient points at.
 * A step that leaves the box is replaced by the better, under the quadratic model, of its
 * projection into the box and a step along the gradient. */
#pragma once

#include <stddef.h>

#include "../algebra.h"

typedef struct {
    int n;
    const double *gradient;
    const double *hessian;
    double *scaling;
    double *lowest; /* the ends of a step that stays strictly inside the box */
    double *highest;
    /* A tridiagonal form costs a tenth of the eigenvectors, and each damping still takes O(n). */
    double *reflections;
    double *diagonal;
    double *beside;
    double *slopes; /* the scaled gradient, in the axes of that form */
    double least_damping;
    double damping; /* of the last step */
    double *workspace;
} Quadratic;

/* How many numbers `quadratic_model` needs as its workspace. */
size_t quadratic_workspace(int n);
Quadratic quadratic_model(Crew *crew, int n, const double *u, const double *gradient,
                          const double *hessian, double *workspace);
double greatest_gain(const Quadratic *q);
double predicted_gain(const Quadratic *q, const double *step);
double scaled_length(const Quadratic *q, const double *step);
void trust_region_step(Quadratic *q, double radius, double *step);

/* The step for another gradient, with the damping of the last one. */
void damped_step(const Quadratic *q, const double *gradient, double *step);
