// The equation Δq = ∂S³/∂p̄, Δp = −∂S³/∂q̄ for the midpoint (q̄, p̄) = (q, p) + (Δq, Δp)/2.
//
// The solver's share of a step is a few per cent, so it runs on one thread.
#pragma once

#include <functional>

#include "../cells.hpp"
#include "../domain.hpp"
#include "recycling.hpp"

namespace sym {

// (2, atoms, 3): changes of position, then of momentum.
using Phase = std::vector<double, Recycling<double>>;
// The same, scaled so that its norm is the root mean square that the tolerance limits.
using Vector = Phase;

SYM_INLINE Double4 row(const double* rows, Size n) {
    return Double4{rows[3 * n], rows[(3 * n) + 1], rows[(3 * n) + 2], 0};
}

SYM_INLINE void set_row(double* rows, Size n, const Double4& values) {
    for (Size axis = 0; axis < 3; ++axis) {
        rows[(3 * n) + axis] = values[axis];
    }
}

// 1 for each free coordinate of an atom, and 0 for a fixed one.
SYM_INLINE Double4 freedom(const SymSystem& system, Size atom) {
    Double4 mask{1, 1, 1, 0};
    for (Size axis = 0; axis < 3 && system.free != nullptr; ++axis) {
        mask[axis] = system.free[(3 * atom) + axis] != 0 ? 1 : 0;
    }
    return mask;
}

// The share of this part of the system.
inline double dot(const Vector& a, const Vector& b) {
    std::array<double, 6> sums{};  // the length is a multiple of six, and one sum would be slow
    for (size_t n = 0; n < a.size(); n += 6) {
        for (size_t k = 0; k < 6; ++k) {
            sums[k] += a[n + k] * b[n + k];
        }
    }
    return sums[0] + sums[1] + sums[2] + sums[3] + sums[4] + sums[5];
}

inline double norm(const Vector& a, const Domain& domain) {
    return std::sqrt(domain.sum(dot(a, a)));
}

// a + factor·b
inline Vector plus(Vector a, double factor, const Vector& b) {
    for (size_t n = 0; n < a.size(); ++n) {
        a[n] += factor * b[n];
    }
    return a;
}

inline Vector times(double factor, Vector a) {
    for (double& value : a) {
        value *= factor;
    }
    return a;
}

// One step of one system, in the solver's scaled variables. Fixed coordinates are always zero.
class MidpointEquation {
public:
    using Map = std::function<Phase(const Phase&)>;

    MidpointEquation(const SymSystem& system, const SymSettings& settings, Map increments,
                     Map precondition)
        : domain(system.domain),
          increments_(std::move(increments)),
          precondition_(std::move(precondition)),
          weights_(6 * system.atoms),
          inverse_weights_(6 * system.atoms) {
        double free = 0;
        for (Size atom = 0; atom < system.atoms; ++atom) {
            const Double4 mask = freedom(system, atom);
            free += mask[0] + mask[1] + mask[2];
        }
        free = domain.sum(free);
        crowd_ = free / 3 / MOST_SHARES;
        const double energy = settings.energy * 2 * std::max(free, 1.0);
        for (Size atom = 0; atom < system.atoms; ++atom) {
            const double root = std::sqrt(system.masses[atom] / energy);
            const std::array<double, 2> weights{2 / settings.timestep * root,
                                                root / system.masses[atom]};
            for (Size part = 0; part < 2; ++part) {
                set_row(weights_.data(), (part * system.atoms) + atom,
                        weights[part] * freedom(system, atom));
                set_row(inverse_weights_.data(), (part * system.atoms) + atom,
                        (1 / weights[part]) * freedom(system, atom));
            }
        }
    }

    [[nodiscard]] Vector vector(Phase phase) const { return scaled(std::move(phase), weights_); }
    [[nodiscard]] Phase phase(Vector vector) const {
        return scaled(std::move(vector), inverse_weights_);
    }

    // The change that one plain fixed-point iteration would make to the midpoint.
    [[nodiscard]] Vector residual(const Vector& shift) const {
        return plus(times(0.5, vector(increments_(phase(shift)))), -1, shift);
    }

    // An estimate of Newton's update.
    [[nodiscard]] Vector precondition(Vector residual) const {
        return vector(precondition_(phase(std::move(residual))));
    }

    // What the tolerance limits, with the atom that has most of it: the norm, or more if one atom
    // holds more than the shares of MOST_SHARES atoms.
    [[nodiscard]] Worst size(const Vector& residual) const {
        const Size atoms = Size(residual.size()) / 6;
        Worst square;
        for (Size atom = 0; atom < atoms; ++atom) {
            const Double4 q = row(residual.data(), atom), p = row(residual.data(), atoms + atom);
            square.consider(dot(q, q) + dot(p, p), atom);
        }
        square = domain.worst(square);
        return {std::max(norm(residual, domain), std::sqrt(crowd_ * std::max(square.value, 0.0))),
                square.atom};
    }

    Domain domain;

private:
    // As in solver/equation.py, which gives the reason.
    static constexpr double MOST_SHARES = 1e4;

    static Vector scaled(Vector values, const Vector& factors) {
        for (size_t n = 0; n < values.size(); ++n) {
            values[n] *= factors[n];
        }
        return values;
    }

    Map increments_, precondition_;
    Vector weights_, inverse_weights_;
    double crowd_ = 0;  // the free atoms over MOST_SHARES
};

// An algorithm, with its memory of one solve.
class UpdateRule {
public:
    UpdateRule() = default;
    UpdateRule(const UpdateRule&) = delete;
    UpdateRule& operator=(const UpdateRule&) = delete;
    virtual ~UpdateRule() = default;

    // Whether it can go back to an earlier iterate when a residual is not finite.
    [[nodiscard]] virtual bool recovers() const { return false; }

    // The next iterate.
    virtual Vector propose(const Vector& iterate, const Vector& residual) = 0;
};

}  // namespace sym
