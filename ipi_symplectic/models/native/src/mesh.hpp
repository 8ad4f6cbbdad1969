// Charges onto a periodic mesh, and forces back from it, by B-splines.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <cstring>
#include <stdexcept>

#include "symplectic.h"
#include "vector.hpp"

namespace sym {

constexpr int SPLINE_ORDER = SYM_SPLINE_ORDER;
static_assert(SPLINE_ORDER == 6);

using Double2 = double __attribute__((vector_size(16)));

// A value for each of the points that an atom reaches along one axis.
struct Six {
    double operator[](int k) const { return k < 4 ? first[k] : last[k - 4]; }
    Six operator+(const Six& other) const { return {first + other.first, last + other.last}; }
    Six operator*(double factor) const { return {factor * first, factor * last}; }

    [[nodiscard]] double dot(const Six& other) const {
        const Double4 four = first * other.first;
        const Double2 two = last * other.last;
        return (four[0] + four[1]) + (four[2] + four[3]) + (two[0] + two[1]);
    }

    Double4 first{};
    Double2 last{};
};

// Those points' indices and weights, and the weights' derivatives by the atom's coordinate.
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
        wraps = point + SPLINE_ORDER > size;
        for (int64_t& each : index) {
            each = point;
            point = point + 1 < size ? point + 1 : 0;
        }
        // Horner's rule for the six quintic pieces at once.
#pragma GCC unroll 6
        for (const auto& c : PIECES) {
            const Six terms{Double4{c[0], c[1], c[2], c[3]}, Double2{c[4], c[5]}};
            slope = (slope * t) + weight;
            weight = (weight * t) + (terms * (1.0 / 120));
        }
    }

    [[nodiscard]] Six read(const double* row) const {
        if (wraps) {
            return {Double4{row[index[0]], row[index[1]], row[index[2]], row[index[3]]},
                    Double2{row[index[4]], row[index[5]]}};
        }
        Six values;
        std::memcpy(&values.first, row + index[0], sizeof(values.first));
        std::memcpy(&values.last, row + index[0] + 4, sizeof(values.last));
        return values;
    }

    void add(const Six& values, double* row) const {
        if (wraps) {  // In a short row, an index may come twice.
#pragma GCC unroll 6
            for (int k = 0; k < SPLINE_ORDER; ++k) {
                row[index[k]] += values[k];
            }
            return;
        }
        const Six sums = read(row) + values;
        std::memcpy(row + index[0], &sums.first, sizeof(sums.first));
        std::memcpy(row + index[0] + 4, &sums.last, sizeof(sums.last));
    }

    static constexpr std::array<std::array<double, SPLINE_ORDER>, SPLINE_ORDER> PIECES{
        {{-1, 5, -10, 10, -5, 1},
         {5, -20, 30, -20, 5, 0},
         {-10, 20, 0, -20, 10, 0},
         {10, 20, -60, 20, 10, 0},
         {-5, -50, 0, 50, 5, 0},
         {1, 26, 66, 26, 1, 0}}};
    std::array<int64_t, SPLINE_ORDER> index{};
    Six weight, slope;
    bool wraps = false;
};

// Only the planes from `first` to before `end` get their share, so that threads can part the mesh.
inline void spread(const SymMesh& mesh, const double* position, double charge, int64_t first,
                   int64_t end, double* values) {
    const Stencil a(mesh, position, 0);
    const auto is_own = [&](int64_t plane) { return plane >= first && plane < end; };
    if (std::none_of(a.index.begin(), a.index.end(), is_own)) {
        return;
    }
    const Stencil b(mesh, position, 1), c(mesh, position, 2);
    const int64_t columns = mesh.shape[2], points = mesh.shape[1] * columns;
    for (int i = 0; i < SPLINE_ORDER; ++i) {
        if (!is_own(a.index[i])) {
            continue;
        }
        const Six along = c.weight * (charge * a.weight[i]);
#pragma GCC unroll 6
        for (int j = 0; j < SPLINE_ORDER; ++j) {
            c.add(along * b.weight[j], values + (a.index[i] * points) + (b.index[j] * columns));
        }
    }
}

inline void gather(const SymMesh& mesh, const double* position, double charge, const double* values,
                   double* force) {
    const Stencil a(mesh, position, 0), b(mesh, position, 1), c(mesh, position, 2);
    const int64_t columns = mesh.shape[2], points = mesh.shape[1] * columns;
    Six by_a, by_b, plain;
    for (int i = 0; i < SPLINE_ORDER; ++i) {
        Six sum, slope;
#pragma GCC unroll 6
        for (int j = 0; j < SPLINE_ORDER; ++j) {
            const Six row = c.read(values + (a.index[i] * points) + (b.index[j] * columns));
            sum = sum + (row * b.weight[j]);
            slope = slope + (row * b.slope[j]);
        }
        by_a = by_a + (sum * a.slope[i]);
        by_b = by_b + (slope * a.weight[i]);
        plain = plain + (sum * a.weight[i]);
    }
    const std::array<double, 3> slopes{by_a.dot(c.weight), by_b.dot(c.weight), plain.dot(c.slope)};
    for (int axis = 0; axis < 3; ++axis) {
        const double* column = mesh.to_mesh + axis;
        force[axis] =
            -charge * ((slopes[0] * column[0]) + (slopes[1] * column[3]) + (slopes[2] * column[6]));
    }
}

}  // namespace sym
