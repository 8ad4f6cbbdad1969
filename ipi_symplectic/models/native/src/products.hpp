// Small matrix products, where most of a step's time goes. An element is a vector with a lane for
// each atom, or a weight that all atoms share, so nothing is transposed or summed across lanes.
#pragma once

#include "vector.hpp"

namespace sym {

// Element (i, j) is at values[i·down + j·across].
template <class T> struct Matrix {
    T* values;
    Size down, across;

    SYM_INLINE T& operator()(Size i, Size j) const { return values[(i * down) + (j * across)]; }
    [[nodiscard]] SYM_INLINE Matrix from(Size i, Size j) const {
        return {&(*this)(i, j), down, across};
    }
};

template <class T> Matrix(T*, Size, Size) -> Matrix<T>;

enum class Into : uint8_t { REPLACE, ADD };

// One block of the result stays in registers: with 4 × 3 of them, all sixteen of AVX2 are in use.
template <Size Rows, Size Columns, class Left>
SYM_INLINE void multiply_block(Matrix<const Left> left, Matrix<const Vec> right, Matrix<Vec> result,
                               Size depth, Into into) {
    std::array<Vec, Rows * Columns> sums;
#pragma GCC unroll 12
    for (Size n = 0; n < Rows * Columns; ++n) {
        sums[n] = into == Into::ADD ? result(n / Columns, n % Columns) : Vec{};
    }
    for (Size k = 0; k < depth; ++k) {
        std::array<Vec, Columns> factors;
#pragma GCC unroll 3
        for (Size j = 0; j < Columns; ++j) {
            factors[j] = in_register(right(k, j));
        }
#pragma GCC unroll 12
        for (Size i = 0; i < Rows; ++i) {
            const Vec factor = in_register(left(i, k) - Vec{});
#pragma GCC unroll 3
            for (Size j = 0; j < Columns; ++j) {
                sums[(i * Columns) + j] += factor * factors[j];
            }
        }
    }
#pragma GCC unroll 12
    for (Size n = 0; n < Rows * Columns; ++n) {
        result(n / Columns, n % Columns) = sums[n];
    }
}

template <Size Columns, class Left>
__attribute__((noinline)) void multiply_columns(Matrix<const Left> left, Matrix<const Vec> right,
                                                Matrix<Vec> result, Size rows, Size depth,
                                                Into into) {
    Size i = 0;
    if constexpr (Columns == 1) {
        for (; rows - i >= 8; i += 8) {
            multiply_block<8, 1>(left.from(i, 0), right, result.from(i, 0), depth, into);
        }
    }
    // A block of one or two rows has too few sums to keep the processor busy, so the last five, six
    // or nine rows go in threes.
    for (; rows - i >= 4 && rows - i != 5 && rows - i != 6 && rows - i != 9; i += 4) {
        multiply_block<4, Columns>(left.from(i, 0), right, result.from(i, 0), depth, into);
    }
    for (; rows - i >= 3; i += 3) {
        multiply_block<3, Columns>(left.from(i, 0), right, result.from(i, 0), depth, into);
    }
    for (; i < rows; ++i) {
        multiply_block<1, Columns>(left.from(i, 0), right, result.from(i, 0), depth, into);
    }
}

struct Shape {
    Size rows, depth, columns;
};

// result (rows, columns) = left (rows, depth) · right (depth, columns). Every sum runs in order.
template <class Left>
SYM_INLINE void multiply(Matrix<const Left> left, Matrix<const Vec> right, Matrix<Vec> result,
                         Shape shape, Into into) {
    const auto [rows, depth, columns] = shape;
    Size j = 0;
    for (; columns - j >= 3 && columns - j != 4; j += 3) {
        multiply_columns<3>(left, right.from(0, j), result.from(0, j), rows, depth, into);
    }
    for (; columns - j >= 2; j += 2) {
        multiply_columns<2>(left, right.from(0, j), result.from(0, j), rows, depth, into);
    }
    if (j < columns) {
        multiply_columns<1>(left, right.from(0, j), result.from(0, j), rows, depth, into);
    }
}

}  // namespace sym
