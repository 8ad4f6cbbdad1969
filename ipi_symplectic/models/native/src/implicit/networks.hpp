// The networks of one built-in model.
#pragma once

#include <memory>

#include "../energy.hpp"
#include "corrector.hpp"
#include "messages.hpp"
#include "predictor.hpp"

namespace sym {

struct Networks {
    Networks(const SymArchitecture& architecture, const Weights& weights)
        : predictor(weights / "predictor", architecture.species) {
        const NetworkSize size{architecture.species, architecture.radial, architecture.width};
        const float unit = weights.number("action.energy_scale");
        if (architecture.layers == 1) {
            action = std::make_unique<EnergyNetwork<PathKind>>(weights / "action", size,
                                                               ONE_LAYER_GAIN, unit);
        } else {
            action = std::make_unique<EnergyNetwork<MessageKind>>(weights / "action", size,
                                                                  TWO_LAYER_GAIN, unit);
        }
        const NetworkSize narrow{size.species, size.radial, size.width / 2};
        if (architecture.gradient_corrector != 0) {
            corrector = std::make_unique<GradientCorrector>(weights / "corrector", narrow);
        } else {
            corrector = std::make_unique<GatedCorrector>(weights / "corrector", narrow);
        }
    }

    static constexpr float ONE_LAYER_GAIN = 0.1F, TWO_LAYER_GAIN = 0.5F;

    std::unique_ptr<Energy> action;
    Predictor predictor;
    std::unique_ptr<Corrector> corrector;
};

}  // namespace sym
