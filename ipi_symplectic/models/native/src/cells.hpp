// Cells whose rows are lattice vectors, with a row of zeros for an open direction.
#pragma once

#include "vector.hpp"

namespace sym {

using Cell = std::array<Double4, 3>;

SYM_INLINE double dot(const Double4& a, const Double4& b) {
    return (a[0] * b[0]) + (a[1] * b[1]) + (a[2] * b[2]);
}

SYM_INLINE double length(const Double4& a) { return std::sqrt(dot(a, a)); }

SYM_INLINE Double4 cross(const Double4& a, const Double4& b) {
    return Double4{(a[1] * b[2]) - (a[2] * b[1]), (a[2] * b[0]) - (a[0] * b[2]),
                   (a[0] * b[1]) - (a[1] * b[0]), 0};
}

// A row vector times a matrix.
SYM_INLINE Double4 times(const Double4& row, const Cell& matrix) {
    return row[0] * matrix[0] + row[1] * matrix[1] + row[2] * matrix[2];
}

SYM_INLINE bool is_periodic(const Cell& cell, Size axis) { return dot(cell[axis], cell[axis]) > 0; }

inline double volume(const Cell& cell) { return std::abs(dot(cell[0], cross(cell[1], cell[2]))); }

inline Cell inverse(const Cell& cell) {
    const Cell columns{cross(cell[1], cell[2]), cross(cell[2], cell[0]), cross(cell[0], cell[1])};
    const double determinant = dot(cell[0], columns[0]);
    Cell rows{};
    for (Size i = 0; i < 3; ++i) {
        rows[i] = Double4{columns[0][i], columns[1][i], columns[2][i], 0} / determinant;
    }
    return rows;
}

// The cell with unit vectors, normal to the others, in its open directions.
inline Cell completed(Cell cell) {
    for (Size axis = 0; axis < 3; ++axis) {
        if (is_periodic(cell, axis)) {
            continue;
        }
        const Double4 next = cell[(axis + 1) % 3], last = cell[(axis + 2) % 3];
        Double4 normal = cross(next, last);
        if (dot(normal, normal) == 0) {
            // At most one vector is known. Any Cartesian axis that is not along it gives a normal.
            const Double4 known = next + last;
            const bool along_x = std::abs(known[0]) > 0.5 * length(known);
            normal = cross(known, along_x ? Double4{0, 1, 0, 0} : Double4{1, 0, 0, 0});
            normal = dot(known, known) > 0 ? normal : Double4{1, 0, 0, 0};
        }
        cell[axis] = normal / length(normal);
    }
    return cell;
}

}  // namespace sym
