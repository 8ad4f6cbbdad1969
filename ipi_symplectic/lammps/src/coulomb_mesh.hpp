// The mesh of models/coulomb/mesh.py, which explains it, for a crystal, a slab or a molecule.
#pragma once

#include "fourier.hpp"
#include "ghosts.hpp"

namespace symplectic {

inline double dot(const Triple& a, const Triple& b) {
    return (a[0] * b[0]) + (a[1] * b[1]) + (a[2] * b[2]);
}

inline Triple cross(const Triple& a, const Triple& b) {
    return {(a[1] * b[2]) - (a[2] * b[1]), (a[2] * b[0]) - (a[0] * b[2]),
            (a[0] * b[1]) - (a[1] * b[0])};
}

inline Triple scaled(const Triple& a, double factor) {
    return {factor * a[0], factor * a[1], factor * a[2]};
}

// The box's vectors, with a unit vector that is normal to the others in an open direction.
inline std::array<Triple, 3> completed_lattice(const Domain& domain) {
    std::array<Triple, 3> rows = lattice(domain);
    const int periodic = domain.xperiodic + domain.yperiodic + domain.zperiodic;
    for (int axis = 0; axis < 3; ++axis) {
        if (domain.periodicity[axis] == 0) {
            Triple normal{};
            normal[axis] = 1;
            normal = periodic == 2 ? cross(rows[(axis + 1) % 3], rows[(axis + 2) % 3]) : normal;
            rows[axis] = scaled(normal, 1 / std::sqrt(dot(normal, normal)));
        }
    }
    return rows;
}

struct CoulombMesh {
    CoulombMesh() = default;

    // `spans` are those of the atoms along the open directions, in Å.
    CoulombMesh(const Domain& domain, const Triple& spans, double charge_width)
        : box(completed_lattice(domain)), width(charge_width) {
        const double reach = SYM_REACH * width;
        Triple extents{};
        for (int axis = 0; axis < 3; ++axis) {
            periodic[axis] = domain.periodicity[axis] != 0;
            extents[axis] = periodic[axis] ? 0 : (std::floor(spans[axis] / reach) + 1) * reach;
        }
        cutoff = std::sqrt(dot(extents, extents)) + reach;
        for (int axis = 0; axis < 3; ++axis) {
            box[axis] = scaled(box[axis], periodic[axis] ? 1 : extents[axis] + reach + cutoff);
            const double count = std::sqrt(dot(box[axis], box[axis])) / (SYM_SPACING * width);
            shape[axis] = fast_size(int(std::ceil(std::min(count, 1e6) - 1e-6)));
        }
        const double determinant = dot(box[0], cross(box[1], box[2]));
        volume = std::abs(determinant);
        for (int axis = 0; axis < 3; ++axis) {
            inverse[axis] =
                scaled(cross(box[(axis + 1) % 3], box[(axis + 2) % 3]), 1 / determinant);
            for (int n = 0; n < shape[axis]; ++n) {
                const double angle = M_PI * order(axis, n) / shape[axis];
                const double sinc = n == 0 ? 1 : std::sin(angle) / angle;
                sharpening[axis].push_back(
                    2 * n == shape[axis] ? 0 : std::pow(sinc, -2 * SYM_SPLINE_ORDER));
            }
        }
    }

    [[nodiscard]] int order(int axis, int index) const {
        return 2 * index < shape[axis] ? index : index - shape[axis];
    }

    // The periodic or the open part of a wave vector, in 1/Å.
    [[nodiscard]] Triple wave(const std::array<int, 3>& index, bool is_periodic) const {
        Triple sum{};
        for (int axis = 0; axis < 3; ++axis) {
            const double turns = periodic[axis] == is_periodic ? order(axis, index[axis]) : 0;
            for (int k = 0; k < 3; ++k) {
                sum[k] += 2 * M_PI * turns * inverse[axis][k];
            }
        }
        return sum;
    }

    // In eV/e². The square of the wave vector's periodic part is multiplied by `stretch`.
    [[nodiscard]] double influence(const std::array<int, 3>& index, double stretch = 1) const {
        const auto opened = std::count(periodic.begin(), periodic.end(), false);
        const Triple inner = wave(index, true), outer = wave(index, false);
        const double along = stretch * dot(inner, inner), across = dot(outer, outer);
        double green = opened == 0 ? -width * width : (opened == 1 ? -1 : 1) * cutoff * cutoff;
        if (const double square = along + across; square > 0) {
            green = 2 * std::exp(-0.5 * width * width * square) / square;
            if (opened > 0) {
                green *= 1 - (std::exp(-cutoff * std::sqrt(along)) *
                              std::cos(cutoff * std::sqrt(across)));
            }
        }
        return 2 * M_PI * SYM_COULOMB / volume * green * sharpening[0][index[0]] *
               sharpening[1][index[1]] * sharpening[2][index[2]];
    }

    std::array<Triple, 3> box{}, inverse{};
    std::array<int, 3> shape{};
    std::array<bool, 3> periodic{};
    double width = 0, cutoff = 0, volume = 0;
    std::array<std::vector<double>, 3> sharpening;  // undoes the blur of the B-splines
};

}  // namespace symplectic
