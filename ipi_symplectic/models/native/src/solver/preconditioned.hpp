// The default solver: Anderson mixing, then an estimate of Newton's update, with a safeguard.
#pragma once

#include "anderson.hpp"
#include "safeguard.hpp"

namespace sym {

class Preconditioned final : public UpdateRule {
public:
    Preconditioned(const MidpointEquation& equation, const SymSettings& settings, Vector restart)
        : equation_(equation),
          mixing_(settings.mixing > 0 ? settings.mixing : 1),
          mixer_(settings.history > 0 ? settings.history : HISTORY, equation.domain),
          safeguard_(std::move(restart), equation.domain) {}

    [[nodiscard]] bool recovers() const override { return true; }

    Vector propose(const Vector& iterate, const Vector& residual) override {
        auto [reviewed, keep] = safeguard_.review(iterate, residual);
        Evaluation best = mixer_.mix(std::move(reviewed), keep);
        return safeguard_.propose(std::move(best.iterate),
                                  times(mixing_, equation_.precondition(std::move(best.residual))));
    }

private:
    static constexpr int32_t HISTORY = 8;

    const MidpointEquation& equation_;
    double mixing_;
    AndersonMixer mixer_;
    Safeguard safeguard_;
};

}  // namespace sym
