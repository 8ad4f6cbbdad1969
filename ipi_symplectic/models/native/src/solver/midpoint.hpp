// The loop that solves the midpoint equation, with an update rule and a stopping rule.
#pragma once

#include <memory>

#include "anderson.hpp"
#include "fixed_point.hpp"
#include "preconditioned.hpp"
#include "stopping.hpp"

namespace sym {

inline std::unique_ptr<UpdateRule> update_rule(const MidpointEquation& equation,
                                               const SymSettings& settings, Vector restart) {
    if (settings.solver == SYM_FIXED_POINT) {
        return std::make_unique<FixedPoint>(settings);
    }
    if (settings.solver == SYM_ANDERSON) {
        return std::make_unique<Anderson>(settings, equation.domain);
    }
    return std::make_unique<Preconditioned>(equation, settings, std::move(restart));
}

inline std::unique_ptr<StoppingRule> stopping_rule(const Vector& start, const SymSettings& settings,
                                                   bool recovers) {
    if (settings.iterations < 0) {
        return std::make_unique<UntilConverged>(start, settings, recovers);
    }
    return std::make_unique<FixedCount>(start, settings, recovers);
}

// Improves a guess of (Δq, Δp), and fills the result's change, status, evaluations and residual.
// `restart` is a safer guess, for a solve that gets lost.
inline void solve(const MidpointEquation& equation, Phase guess, Phase restart,
                  const SymSettings& settings, SymResult& result) {
    Vector iterate = times(0.5, equation.vector(std::move(guess)));
    const auto rule =
        update_rule(equation, settings, times(0.5, equation.vector(std::move(restart))));
    const auto stop = stopping_rule(iterate, settings, rule->recovers());
    while (stop->needs_another()) {
        const Vector residual = equation.residual(iterate);
        Vector proposal = rule->propose(iterate, residual);
        stop->record(iterate, equation.size(residual), proposal);
        iterate = std::move(proposal);
    }
    stop->outcome(result, equation.domain);
    times(2, equation.phase(std::move(stop->answer))).copy_to(result.change);
}

}  // namespace sym
