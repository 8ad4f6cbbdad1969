// Anderson mixing.
#pragma once

#include <deque>

#include "equation.hpp"

namespace sym {

struct Evaluation {
    Vector iterate, residual;
};

// With the secants δx and δr of the last iterates, finds the w that minimise |r − Σ w·δr|.
class AndersonMixer {
public:
    AndersonMixer(size_t history, const Domain& domain) : history_(history), domain_(domain) {}

    // Returns the best combination of the iterates, and that of their residuals. Unless `keep`, the
    // earlier ones are forgotten.
    Evaluation mix(Evaluation now, bool keep) {
        if (!keep) {
            secants_.clear();
        } else if (has_last_) {
            add_secant(now);
        }
        last_ = now;
        has_last_ = true;
        const std::vector<double> weights = least_squares(now.residual);
        for (size_t k = 0; k < secants_.size(); ++k) {
            now.iterate = plus(std::move(now.iterate), -weights[k], secants_[k].iterate);
            now.residual = plus(std::move(now.residual), -weights[k], secants_[k].residual);
        }
        return now;
    }

private:
    static constexpr double DAMPING = 1e-10;           // lets parallel secants be solved for
    static constexpr double SHORTEST_SECANT = 1e-150;  // stands in for a length of zero

    // Unit columns make the least-squares problem, and its damping, free of any scale.
    void add_secant(const Evaluation& now) {
        Vector residual = plus(std::move(last_.residual), -1, now.residual);
        const double scale = -1 / std::max(norm(residual, domain_), SHORTEST_SECANT);
        secants_.push_front({times(scale, plus(std::move(last_.iterate), -1, now.iterate)),
                             times(scale, std::move(residual))});
        secants_.resize(std::min(secants_.size(), history_));
    }

    // Gaussian elimination; the normal equations are positive definite, and so need no pivots.
    [[nodiscard]] std::vector<double> least_squares(const Vector& residual) const {
        const size_t count = secants_.size();
        std::vector<double> sums(count * (count + 1));
        double *weights = sums.data(), *gram = weights + count;
        for (size_t i = 0; i < count; ++i) {
            weights[i] = dot(secants_[i].residual, residual);
            for (size_t j = i; j < count; ++j) {
                gram[(i * count) + j] = dot(secants_[i].residual, secants_[j].residual);
            }
        }
        if (count > 0) {
            domain_.reduce(sums.data(), Size(sums.size()));
        }
        for (size_t k = 0; k < count; ++k) {
            gram[(k * count) + k] += DAMPING;
            for (size_t i = k + 1; i < count; ++i) {
                const double factor = gram[(k * count) + i] / gram[(k * count) + k];
                weights[i] -= factor * weights[k];
                for (size_t j = i; j < count; ++j) {
                    gram[(i * count) + j] -= factor * gram[(k * count) + j];
                }
            }
        }
        for (size_t i = count; i-- > 0;) {
            for (size_t j = i + 1; j < count; ++j) {
                weights[i] -= gram[(i * count) + j] * weights[j];
            }
            weights[i] /= gram[(i * count) + i];
        }
        return {weights, weights + count};
    }

    size_t history_;
    Domain domain_;
    Evaluation last_;
    bool has_last_ = false;
    std::deque<Evaluation> secants_;  // differences of successive evaluations, the newest first
};

// Moves from the best combination of the last iterates by a share of its residual.
class Anderson final : public UpdateRule {
public:
    Anderson(const SymSettings& settings, const Domain& domain)
        : mixing_(settings.mixing > 0 ? settings.mixing : MIXING),
          mixer_(settings.history > 0 ? settings.history : HISTORY, domain) {}

    Vector propose(const Vector& iterate, const Vector& residual) override {
        Evaluation best = mixer_.mix({iterate, residual}, true);
        return plus(std::move(best.iterate), mixing_, best.residual);
    }

private:
    static constexpr double MIXING = 0.9;
    static constexpr int32_t HISTORY = 5;

    double mixing_;
    AndersonMixer mixer_;
};

}  // namespace sym
