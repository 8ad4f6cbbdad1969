// Ends a run whose temperature or volume has left, by itself, all that it was given or taught, as
// monitor/runaway.py does.
//
// What a command or another fix does between steps counts as given. But a thermostat gives only its
// target, and what a barostat does is the run's own, as it is in i-PI.
#pragma once

#include "step.hpp"
#include "update.h"

namespace symplectic {

class Runaway : protected Pointers {
public:
    Runaway(LAMMPS* lammps, const ModelFile& model)
        : Pointers(lammps), limits_(model.limits), trained_(model.trained) {}

    // All ranks must call it in each step, before the atoms move.
    void review(const Temperatures& temperatures) {
        const bool starts_a_run = update->ntimestep == update->firststep + 1;
        if (starts_a_run) {
            find_the_baths();
        }
        if (starts_a_run || targets_.empty()) {
            const double added = temperatures.before - temperature_;
            given_ = std::max(given_, std::min(given_ + added, temperatures.before));
            mean_ += added;
        } else {
            // A thermostat may know its target only once it has acted.
            for (const double* target : targets_) {
                given_ = std::max(given_, *target);
            }
        }
        judge_the_temperature(temperatures);
        const double volume = volume_per_atom(*domain, *atom);
        if (starts_a_run || !has_barostat_) {
            given_volume_ = volume;
        }
        judge_the_volume(volume, temperatures.coordinates);
    }

private:
    void find_the_baths() {
        targets_.clear();
        for (Fix* fix : modify->get_fix_list()) {
            int dimension = 0;
            if (const void* target = fix->extract("t_target", dimension)) {
                targets_.push_back(static_cast<const double*>(target));
            }
        }
        // A box that is deformed, or that is wrapped around its atoms, is not the barostat's alone.
        constexpr int SHRINK_WRAPPED = 2;
        has_barostat_ = !modify->get_fix_by_style("^press/").empty() &&
                        modify->get_fix_by_style("^deform").empty() &&
                        domain->nonperiodic != SHRINK_WRAPPED;
    }

    void judge_the_temperature(const Temperatures& temperatures) {
        const double mean = mean_ + ((temperatures.after - mean_) / limits_.heating_steps);
        const bool is_known = trained_.hottest > 0;
        const double hottest = is_known ? trained_.hottest : limits_.hottest_unknown;
        const double slack = 1 + (limits_.heating_deviations * temperatures.scatter());
        if (mean > slack * std::max(limits_.heating_factor * given_, hottest)) {
            stop(fmt::format(
                "the temperature has run away to {:.0f} K, though the run was given at most {:.0f} "
                "K{}; relax the starting structure, or learn such states",
                temperatures.after, given_,
                is_known ? fmt::format(" and the model was trained up to {:.0f} K", hottest) : ""));
        }
        temperature_ = temperatures.after;
        mean_ = mean;
    }

    void judge_the_volume(double volume, double coordinates) const {
        double low = given_volume_, high = given_volume_, factor = limits_.volume_factor;
        if (trained_.largest_volume > 0) {
            low = std::min(low, trained_.smallest_volume);
            high = std::max(high, trained_.largest_volume);
        } else {
            factor = limits_.volume_factor_unknown *
                     std::exp(limits_.gas_deviations / std::sqrt(coordinates / 3));
        }
        if (volume < low / factor || volume > high * factor) {
            stop(fmt::format(
                "the volume has run away from {:.4g} to {:.4g} Å³ per atom; check the pressure, "
                "raise the barostat's damping time, or learn such volumes",
                given_volume_, volume));
        }
    }

    void stop(const std::string& finding) const {
        error->all(FLERR, Error::NOLASTLINE, "Fix symplectic failed in step {}: {}",
                   update->ntimestep, finding);
    }

    const Limits& limits_;
    const TrainingRange& trained_;
    std::vector<const double*> targets_;  // of the thermostats, in K
    bool has_barostat_ = false;
    // In K: after the last step, the running mean of that, and the highest that the run was given.
    double temperature_ = 0, mean_ = 0, given_ = 0;
    double given_volume_ = 0;  // per atom in Å³
};

}  // namespace symplectic
