// Watching a run by the rules of monitor/, with the limits in the model's file.
#pragma once

#include "novelty.hpp"
#include "ranges.hpp"
#include "runaway.hpp"
#include "surroundings.hpp"

namespace symplectic {

class Monitor : protected Pointers {
public:
    Monitor(LAMMPS* lammps, const ModelFile& model, const Options& options, const Step& step,
            Ghosts& ghosts)
        : Pointers(lammps),
          novelty(lammps, model, options, step, ghosts),
          model_(model),
          limits_(model.limits),
          options_(options),
          step_(step),
          ranges_(lammps, model),
          runaway_(lammps, model) {}

    // Whether the next step is to measure its closest pairs.
    [[nodiscard]] bool checks_the_range() const { return steps_ % limits_.range_stride == 0; }

    // Whether the step has failed so that the run must end.
    [[nodiscard]] bool must_stop() const {
        const int32_t status = step_.result.status;
        return status == SYM_NOT_FINITE || (status != SYM_SOLVED && options_.stops_on_failure);
    }

    // All ranks must call it, before the atoms move.
    void review() {
        ++steps_;
        const Temperatures temperatures = step_.temperatures();
        const bool has_failed = step_.result.status != SYM_SOLVED;
        if (step_.result.wants_closest != 0 || has_failed) {
            for (const auto& [kind, finding] : ranges_.outside(temperatures, step_.closest)) {
                remind(kind, finding);
            }
        }
        novelty.follow();
        if (novelty.is_high()) {
            remind(novelty.of_whole ? "novelty" : "novel atoms",
                   novelty.finding() +
                       ", so these states are new to the model and its steps may be wrong");
        }
        if (must_stop()) {
            error->all(FLERR, Error::NOLASTLINE, describe(failing_atom(), cause()));
        }
        if (has_failed && is_logged(++failures)) {
            warn(describe(failing_atom(), cause()));
        }
        if (step_.result.wants_closest != 0 && options_.stops_on_failure && has_collapsed()) {
            error->all(FLERR, Error::NOLASTLINE,
                       describe(novelty.strangest(), "some atoms come too close within it"));
        }
        if (novelty.has_lasted() && options_.stops_on_failure) {
            const std::string lapse = novelty.finding() + ", and no potential checks the steps";
            error->all(FLERR, Error::NOLASTLINE, describe(novelty.strangest(), lapse));
        }
        runaway_.review(temperatures);
    }

    void warn(const std::string& text) const {
        if (comm->me == 0) {
            error->warning(FLERR, text);
        }
    }

    Novelty novelty;
    bigint failures = 0;

private:
    // When a cause was first seen in LAMMPS's steps, and when it is next told in this fix's own.
    struct Cause {
        bigint first, due, wait;
    };

    // An implicit step may be solved while its atoms overlap.
    [[nodiscard]] bool has_collapsed() const {
        const auto is_apart = [&](double found, double trained) {
            return found >= limits_.collapse_share * trained;
        };
        return !std::equal(step_.closest.begin(), step_.closest.end(),
                           model_.trained.closest.begin(), is_apart);
    }

    // The first failures are logged, and then each power of two.
    [[nodiscard]] bool is_logged(bigint failure) const {
        return failure <= limits_.first_failures || (failure & (failure - 1)) == 0;
    }

    // Warns at the first sight of a cause, and then ever less often while it lasts.
    void remind(const std::string& kind, const std::string& finding) {
        const bigint step = update->ntimestep;
        Cause& cause =
            causes_.try_emplace(kind, Cause{step, steps_, limits_.first_wait}).first->second;
        if (steps_ >= cause.due) {
            cause = {cause.first, steps_ + cause.wait, 2 * cause.wait};
            warn(fmt::format(
                "Fix symplectic: {}; watch the conserved energy, or learn such states (step {}{})",
                finding, step,
                step == cause.first ? "" : fmt::format(", first seen in step {}", cause.first)));
        }
    }

    [[nodiscard]] std::string cause() const {
        const SymResult& result = step_.result;
        if (result.status == SYM_UNTRUSTED) {
            return fmt::format(
                "its state is unlike any in training, {:.3g} times as strange as the limit",
                result.strangeness);
        }
        if (result.status == SYM_NOT_CONVERGED) {
            return fmt::format(
                "the implicit solve did not converge, with a residual of {:.2e} after {} "
                "evaluations",
                result.residual, result.evaluations);
        }
        return "the step is not finite; look for atoms that overlap or are far too fast";
    }

    // Both atoms of a pair may be to blame, and on different ranks.
    [[nodiscard]] int failing_atom() const {
        int owner = step_.result.atom >= 0 ? comm->me : -1;
        MPI_Allreduce(MPI_IN_PLACE, &owner, 1, MPI_INT, MPI_MAX, world);
        return owner == comm->me ? int(step_.result.atom) : -1;
    }

    // Writes the surroundings of the atom that one rank names, and says what has happened.
    [[nodiscard]] std::string describe(int index, const std::string& reason) const {
        bigint id = index >= 0 && atom->tag_enable != 0 ? atom->tag[index] : 0;
        MPI_Allreduce(MPI_IN_PLACE, &id, 1, MPI_LMP_BIGINT, MPI_MAX, world);

        Surroundings surroundings(lmp, step_, options_, index);
        const std::string path = fmt::format("symplectic-failure-{}.extxyz", update->ntimestep);
        const std::string comment = fmt::format("failing_id={} step={}", id, update->ntimestep);
        const bool is_written = comm->me != 0 || surroundings.write(path, model_, comment);
        const auto [x, y, z] = surroundings.centre;
        const std::string failure = fmt::format(
            "Fix symplectic failed in step {} at atom {}, near ({:.2f}, {:.2f}, {:.2f}): {}. {}",
            update->ntimestep, id, x, y, z, reason, other_forces());
        if (!is_written) {
            return failure + "Its surroundings could not be written to " + path + ".";
        }
        return failure + fmt::format(
                             "Its surroundings are in {0}. Mend the model with `i-pi-symplectic "
                             "mend {0}{1} --temperatures {2} -o mended.safetensors`.",
                             path, model_.origin, temperatures_to_learn());
    }

    [[nodiscard]] std::string other_forces() const {
        std::string text;
        for (Fix* fix : modify->get_fix_list()) {
            if ((modify->get_fix_mask(fix) & FixConst::POST_FORCE) != 0 &&
                std::islower(uint8_t(fix->style[0])) != 0) {
                text += fmt::format(
                    "If the force of fix {} ({}) is strong or stiff, soften it, since no training "
                    "can mend that. ",
                    fix->id, fix->style);
            }
        }
        return text;
    }

    // Those around the run's own. Above twice the training's, they are the failure's effect.
    [[nodiscard]] std::string temperatures_to_learn() const {
        const Temperatures found = step_.temperatures();
        const double hottest = model_.trained.hottest;
        const double most = hottest > 0 ? 2 * hottest : limits_.hottest_unknown;
        const double kelvin = std::max(std::fmin(found.before, most), 1.0);
        const double slack = 1 + limits_.temperature_margin;
        return fmt::format("{:.0f},{:.0f}", std::ceil(kelvin / slack), std::ceil(kelvin * slack));
    }

    const ModelFile& model_;
    const Limits& limits_;
    const Options& options_;
    const Step& step_;
    Ranges ranges_;
    Runaway runaway_;
    bigint steps_ = 0;
    std::map<std::string, Cause> causes_;
};

}  // namespace symplectic
