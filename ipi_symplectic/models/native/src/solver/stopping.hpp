// When a solve ends, and which iterate it answers with.
#pragma once

#include <limits>

#include "equation.hpp"

namespace sym {

// The progress of one solve.
class StoppingRule {
public:
    StoppingRule(Vector start, int64_t most_evaluations, bool recovers)
        : answer(std::move(start)), most_evaluations_(most_evaluations), recovers_(recovers) {}
    StoppingRule(const StoppingRule&) = delete;
    StoppingRule& operator=(const StoppingRule&) = delete;
    virtual ~StoppingRule() = default;

    [[nodiscard]] bool needs_another() const { return active_ && evaluations_ < most_evaluations_; }

    void record(const Vector& iterate, const Worst& size, const Vector& proposal) {
        const double norm = size.value;
        atom_ = norm < lowest_ ? size.atom : atom_;
        const bool unfinished = choose_answer(iterate, norm, proposal);
        lowest_ = std::fmin(lowest_, norm);
        ++evaluations_;
        active_ = unfinished && std::isfinite(recovers_ ? lowest_ : norm);
    }

    // Fills the status, the evaluations, the residual and the atom with most of that.
    void outcome(SymResult& result, const Domain& domain) const {
        const auto [residual, unsolved] = judge();
        const bool finite = std::isfinite(residual) && std::isfinite(norm(answer, domain));
        const int32_t status = unsolved ? SYM_NOT_CONVERGED : SYM_SOLVED;
        result.status = finite ? status : SYM_NOT_FINITE;
        result.atom = atom_;
        result.evaluations = evaluations_;
        result.residual = finite ? residual : std::numeric_limits<double>::quiet_NaN();
    }

    Vector answer;

protected:
    [[nodiscard]] double lowest() const { return lowest_; }

private:
    // Updates the answer, and says whether the solve is unfinished.
    virtual bool choose_answer(const Vector& iterate, double norm, const Vector& proposal) = 0;
    // The residual to report, and whether it falls short.
    [[nodiscard]] virtual std::pair<double, bool> judge() const = 0;

    int64_t most_evaluations_, evaluations_ = 0;
    Size atom_ = NOBODY;
    bool recovers_, active_ = true;
    double lowest_ = std::numeric_limits<double>::infinity();
};

// Stops at a tolerance, and applies the update that follows the last evaluation. A solve that never
// meets it answers with its best iterate.
class UntilConverged final : public StoppingRule {
public:
    UntilConverged(Vector start, const SymSettings& settings, bool recovers)
        : StoppingRule(std::move(start), settings.max_iterations, recovers),
          tolerance_(settings.tolerance) {}

private:
    bool choose_answer(const Vector& iterate, double norm, const Vector& proposal) override {
        const bool met = norm <= tolerance_;
        if (norm < lowest()) {
            answer = met ? proposal : iterate;
        }
        return !met;
    }

    [[nodiscard]] std::pair<double, bool> judge() const override {
        return {lowest(), lowest() > tolerance_};
    }

    double tolerance_;
};

// Makes a given number of evaluations, and answers with the update after the last.
class FixedCount final : public StoppingRule {
public:
    FixedCount(Vector start, const SymSettings& settings, bool recovers)
        : StoppingRule(std::move(start), settings.iterations, recovers) {}

private:
    bool choose_answer(const Vector& /*iterate*/, double norm, const Vector& proposal) override {
        answer = proposal;
        last_ = norm;
        return true;
    }

    [[nodiscard]] std::pair<double, bool> judge() const override { return {last_, false}; }

    double last_ = 0;
};

}  // namespace sym
