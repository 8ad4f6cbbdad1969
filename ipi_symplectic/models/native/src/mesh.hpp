// Charges onto a periodic mesh, and forces back from it, by B-splines.
#pragma once

#include <array>
#include <cmath>
#include <stdexcept>

#include "symplectic.h"

namespace sym {

constexpr int SPLINE_ORDER = SYM_SPLINE_ORDER;
using SplineValues = std::array<double, SPLINE_ORDER>;

// The points of the mesh that an atom reaches along one axis: each one's index and weight, and the
// weight's derivative by the atom's coordinate.
struct Stencil {
    Stencil(const SymMesh& mesh, const double* position, int axis) {
        const double* row = mesh.to_mesh + (3 * int64_t(axis));
        const double place = (row[0] * position[0]) + (row[1] * position[1]) +
                             (row[2] * position[2]) - mesh.origin[axis];
        if (!(std::abs(place) < 0x1p52)) {
            throw std::invalid_argument("a position is not finite");
        }
        const double below = std::floor(place), t = place - below;
        const int64_t size = mesh.shape[axis];
        int64_t point = int64_t(below) % size;
        point += point < 0 ? size : 0;
        for (int64_t& each : index) {
            each = point;
            point = point + 1 < size ? point + 1 : 0;
        }
        // Horner's rule for the six quintic pieces at once.
        for (const SplineValues& terms : PIECES) {
            for (int k = 0; k < SPLINE_ORDER; ++k) {
                slope[k] = (slope[k] * t) + weight[k];
                weight[k] = (weight[k] * t) + (terms[k] * (1.0 / 120));
            }
        }
    }

    static constexpr std::array<SplineValues, SPLINE_ORDER> PIECES{{{-1, 5, -10, 10, -5, 1},
                                                                    {5, -20, 30, -20, 5, 0},
                                                                    {-10, 20, 0, -20, 10, 0},
                                                                    {10, 20, -60, 20, 10, 0},
                                                                    {-5, -50, 0, 50, 5, 0},
                                                                    {1, 26, 66, 26, 1, 0}}};
    std::array<int64_t, SPLINE_ORDER> index{};
    SplineValues weight{}, slope{};
};

// Calls `work(i, j, at)` for each row of the mesh that an atom reaches; `at(k)` is the place of the
// row's k-th point. Most rows do not wrap around, which lets the compiler use vectors.
template <class Work>
void for_each_row(const SymMesh& mesh, const Stencil& a, const Stencil& b, const Stencil& c,
                  const Work& work) {
    const auto rows = [&](const auto& column) {
        for (int i = 0; i < SPLINE_ORDER; ++i) {
            for (int j = 0; j < SPLINE_ORDER; ++j) {
                const int64_t row = ((a.index[i] * mesh.shape[1]) + b.index[j]) * mesh.shape[2];
                work(i, j, [&](int k) { return row + column(k); });
            }
        }
    };
    if (const int64_t first = c.index[0]; first + SPLINE_ORDER <= mesh.shape[2]) {
        rows([first](int k) { return first + k; });
    } else {
        rows([&](int k) { return c.index[k]; });
    }
}

inline void spread(const SymMesh& mesh, const double* position, double charge, double* values) {
    const Stencil a(mesh, position, 0), b(mesh, position, 1), c(mesh, position, 2);
    const SplineValues along = c.weight;
    for_each_row(mesh, a, b, c, [&](int i, int j, const auto& at) {
        const double share = charge * a.weight[i] * b.weight[j];
#pragma GCC unroll 6
        for (int k = 0; k < SPLINE_ORDER; ++k) {
            values[at(k)] += share * along[k];
        }
    });
}

inline void gather(const SymMesh& mesh, const double* position, double charge, const double* values,
                   double* force) {
    const Stencil a(mesh, position, 0), b(mesh, position, 1), c(mesh, position, 2);
    SplineValues by_a{}, by_b{}, plain{};
    for_each_row(mesh, a, b, c, [&](int i, int j, const auto& at) {
        const double first = a.slope[i] * b.weight[j], second = a.weight[i] * b.slope[j];
        const double both = a.weight[i] * b.weight[j];
#pragma GCC unroll 6
        for (int k = 0; k < SPLINE_ORDER; ++k) {
            by_a[k] += first * values[at(k)];
            by_b[k] += second * values[at(k)];
            plain[k] += both * values[at(k)];
        }
    });
    std::array<double, 3> slopes{};
    for (int k = 0; k < SPLINE_ORDER; ++k) {
        slopes[0] += by_a[k] * c.weight[k];
        slopes[1] += by_b[k] * c.weight[k];
        slopes[2] += plain[k] * c.slope[k];
    }
    for (int axis = 0; axis < 3; ++axis) {
        const double* column = mesh.to_mesh + axis;
        force[axis] =
            -charge * ((slopes[0] * column[0]) + (slopes[1] * column[3]) + (slopes[2] * column[6]));
    }
}

}  // namespace sym
