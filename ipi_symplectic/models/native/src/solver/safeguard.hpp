// What keeps the preconditioned solver from running away when a guess is poor.
#pragma once

#include <limits>

#include "anderson.hpp"

namespace sym {

// Damps a solve whose residual grows, and sends one that stalls back to its best iterate. One that
// stalls far from any solution starts again, once, from a safer guess.
class Safeguard {
public:
    Safeguard(Vector restart, const Domain& domain)
        : restart_(std::move(restart)), domain_(domain) {}

    // Returns the evaluation to go on from, and whether earlier ones still count.
    std::pair<Evaluation, bool> review(const Vector& iterate, const Vector& residual) {
        const double size = norm(residual, domain_), growth = size / lowest_;
        const bool improved = size < lowest_, first = std::exchange(is_first_, false);
        if (first) {
            lost_ = LOST * norm(plus(iterate, -1, restart_), domain_);
        }
        if (improved || first) {
            best_ = {iterate, residual};
        }
        lowest_ = std::fmin(lowest_, size);
        stalled_ = improved ? 0 : stalled_ + 1;
        const bool keep = stalled_ < PATIENCE && growth < RUNAWAY, restarted = restarting_;
        stalled_ = keep ? stalled_ : 0;
        share_ = keep && growth < OVERSHOOT ? share_ : std::max(0.5 * share_, LEAST_SHARE);
        restarting_ = !keep && lowest_ > lost_;
        if (restarting_) {
            lost_ = lowest_ = NEVER;
            share_ = 1;
        }
        return {keep ? Evaluation{iterate, residual} : best_, keep && !restarted};
    }

    // Applies the damped update, but stays within the trusted region around the best iterate.
    [[nodiscard]] Vector propose(Vector start, const Vector& update) const {
        if (restarting_) {
            return restart_;
        }
        Vector move = plus(plus(std::move(start), share_, update), -1, best_.iterate);
        std::array<double, 2> sizes{largest(best_.residual), largest(move)};
        domain_.reduce(sizes.data(), 2, SYM_LARGEST);
        const double share = std::min(TRUST * sizes[0] / std::max(sizes[1], 1e-300), 1.0);
        return plus(times(share, std::move(move)), 1, best_.iterate);
    }

private:
    // As in solver/preconditioned.py, which gives the reasons.
    static constexpr int PATIENCE = 4;
    static constexpr double TRUST = 10, OVERSHOOT = 2, LEAST_SHARE = 0.05, RUNAWAY = 1e3,
                            LOST = 0.1;
    static constexpr double NEVER = std::numeric_limits<double>::infinity();

    static double largest(const Vector& values) {
        return values.threads().largest(6 * values.atoms(),
                                        [&](Size n) { return std::abs(values[n]); });
    }

    Vector restart_;
    Domain domain_;
    Evaluation best_;
    double lowest_ = NEVER, lost_ = NEVER, share_ = 1;
    int stalled_ = 0;
    bool is_first_ = true, restarting_ = false;
};

}  // namespace sym
