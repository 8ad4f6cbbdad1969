// The equation Δq = ∂S³/∂p̄, Δp = −∂S³/∂q̄ for the midpoint (q̄, p̄) = (q, p) + (Δq, Δp)/2.
#pragma once

#include <functional>

#include "../cells.hpp"
#include "../domain.hpp"
#include "phase.hpp"

namespace sym {

// A phase, scaled so that its norm is the root mean square that the tolerance limits.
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

// The product of one atom's numbers.
SYM_INLINE double dot(const Vector& a, const Vector& b, Size atom) {
    const Size second = a.atoms() + atom;
    return dot(row(a.data(), atom), row(b.data(), atom)) +
           dot(row(a.data(), second), row(b.data(), second));
}

// The share of this part of the system.
inline double dot(const Vector& a, const Vector& b) {
    return a.threads().sum(a.atoms(), [&](Size atom) { return dot(a, b, atom); });
}

inline double norm(const Vector& a, const Domain& domain) {
    return std::sqrt(domain.sum(dot(a, a)));
}

// a + factor·b
inline Vector plus(Vector a, double factor, const Vector& b) {
    a.fill([&](Size n) { return a[n] + (factor * b[n]); });
    return a;
}

inline Vector times(double factor, Vector a) {
    a.fill([&](Size n) { return factor * a[n]; });
    return a;
}

// One step of one system, in the solver's scaled variables. Fixed coordinates are always zero.
class MidpointEquation {
public:
    using Map = std::function<Phase(const Phase&)>;

    MidpointEquation(const SymSystem& system, const SymSettings& settings, Threads& threads,
                     Map increments, Map precondition)
        : domain(system.domain),
          increments_(std::move(increments)),
          precondition_(std::move(precondition)),
          weights_(system.atoms, threads),
          inverse_weights_(system.atoms, threads) {
        const Double4 axes =
            threads.sum(system.atoms, [&](Size atom) { return freedom(system, atom); });
        const double free = domain.sum(axes[0] + axes[1] + axes[2]);
        crowd_ = free / 3 / MOST_SHARES;
        const double energy = settings.energy * 2 * std::max(free, 1.0);
        threads.for_each_cheap(system.atoms, [&](Size atom) {
            const double root = std::sqrt(system.masses[atom] / energy);
            const std::array<double, 2> weights{2 / settings.timestep * root,
                                                root / system.masses[atom]};
            for (Size part = 0; part < 2; ++part) {
                set_row(weights_.data(), (part * system.atoms) + atom,
                        weights[part] * freedom(system, atom));
                set_row(inverse_weights_.data(), (part * system.atoms) + atom,
                        (1 / weights[part]) * freedom(system, atom));
            }
        });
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
        const auto own = [&](Size atom) { return Worst{dot(residual, residual, atom), atom}; };
        const Worst square =
            domain.worst(residual.threads().fold(residual.atoms(), Worst{}, own, worse));
        return {std::max(norm(residual, domain), std::sqrt(crowd_ * std::max(square.value, 0.0))),
                square.atom};
    }

    Domain domain;

private:
    // As in solver/equation.py, which gives the reason.
    static constexpr double MOST_SHARES = 1e4;

    static Vector scaled(Vector values, const Vector& factors) {
        values.fill([&](Size n) { return values[n] * factors[n]; });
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
