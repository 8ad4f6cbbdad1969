// Watching a run: its novelty, the states that training never saw, and the steps that fail.
#pragma once

#include <set>

#include "surroundings.hpp"
#include "update.h"

namespace symplectic {

class Monitor : protected Pointers {
public:
    Monitor(LAMMPS* lammps, const ModelFile& model, const Options& options, const Step& step)
        : Pointers(lammps), model_(model), options_(options), step_(step) {}

    // Whether the next step is to measure its closest pairs.
    [[nodiscard]] bool checks_the_range() const { return steps_ % RANGE_STRIDE == 0; }

    // Whether the step has failed so that the run must end.
    [[nodiscard]] bool must_stop() const {
        const int32_t status = step_.result.status;
        return status == SYM_NOT_FINITE || (status != SYM_SOLVED && options_.stops_on_failure);
    }

    // All ranks must call it, before the atoms move.
    void review() {
        if (step_.result.wants_closest != 0 || step_.result.status != SYM_SOLVED) {
            check_the_range();
        }
        if (must_stop()) {
            error->all(FLERR, Error::NOLASTLINE, describe_the_failure());
        }
        if (step_.result.status != SYM_SOLVED && ++failures <= REPORTED_FAILURES) {
            warn_once(
                std::to_string(failures),
                describe_the_failure() +
                    (failures < REPORTED_FAILURES ? "" : " Further failures are only counted."));
        }
        follow_the_novelty();
        ++steps_;
    }

    void warn_once(const std::string& topic, const std::string& text) {
        if (warned_.insert(topic).second && comm->me == 0) {
            error->warning(FLERR, text);
        }
    }

    double novelty = 0;
    bigint failures = 0;

private:
    // These follow monitor/novelty.py and models/validity.py, so that a run warns as under i-PI.
    static constexpr bigint RANGE_STRIDE = 11;
    static constexpr bigint MEAN_STEPS = 20;
    static constexpr bigint FIRST_STEPS = 200;
    static constexpr double HOTTER = 1.05;
    static constexpr double DENSER = 0.98;
    static constexpr double CLOSER = 0.93;
    // A run that goes on writes no more files than this.
    static constexpr bigint REPORTED_FAILURES = 10;

    static double blended(double mean, double value, bigint span) {
        return mean > 0 ? mean * std::pow(value / mean, 1 / double(span)) : value;
    }

    // The running geometric mean of the gap, over that in training or else that of the first steps.
    void follow_the_novelty() {
        const double gap = step_.result.gap;
        if (!(gap > 0 && std::isfinite(gap))) {
            return;
        }
        if (++gaps_ <= FIRST_STEPS) {
            first_gap_ = blended(first_gap_, gap, gaps_);
        }
        const bool is_known = model_.gap > 0;
        novelty = blended(novelty, gap / (is_known ? model_.gap : first_gap_),
                          std::min(gaps_, MEAN_STEPS));
        if (gaps_ >= (is_known ? MEAN_STEPS / 2 : FIRST_STEPS) && novelty > SYM_NOVELTY_LIMIT) {
            warn_of(
                "novelty",
                fmt::format(
                    "the novelty has stayed high, at {:.1f}, so these states are new to the model",
                    novelty));
        }
    }

    void warn_of(const std::string& topic, const std::string& finding) {
        warn_once(
            topic,
            fmt::format(
                "Fix symplectic, step {}: {}; watch the conserved energy, or learn such states",
                update->ntimestep, finding));
    }

    void check_the_range() {
        std::array<double, 2> sums{};
        for (int i = 0; i < atom->nlocal; ++i) {
            const double* v = atom->v[i];
            if (step_.moves(i)) {
                sums[0] += step_.mass(i) * ((v[0] * v[0]) + (v[1] * v[1]) + (v[2] * v[2]));
                sums[1] += 3;
            }
        }
        MPI_Allreduce(MPI_IN_PLACE, sums.data(), 2, MPI_DOUBLE, MPI_SUM, world);
        const double temperature = force->mvv2e * sums[0] / (sums[1] * force->boltz);
        // Few atoms fluctuate widely without being in another state.
        if (model_.hottest > 0 &&
            temperature > model_.hottest * (HOTTER + (5 * std::sqrt(2 / sums[1])))) {
            warn_of(
                "temperature",
                fmt::format("the temperature is {:.4g} K, but the model was trained up to {:.0f} K",
                            temperature, model_.hottest));
        }
        const double volume = domain->xprd * domain->yprd * domain->zprd / double(atom->natoms);
        if (domain->nonperiodic == 0 && volume < DENSER * model_.smallest_volume) {
            warn_of("volume",
                    fmt::format(
                        "the volume is {:.4g} Å³ per atom, but the model saw none below {:.4g} Å³",
                        volume, model_.smallest_volume));
        }
        const size_t count = model_.elements.size();
        for (size_t n = 0; n < count * count; ++n) {
            if (n / count <= n % count && step_.closest[n] < CLOSER * model_.closest[n]) {
                const std::string pair =
                    model_.elements[n / count] + "-" + model_.elements[n % count];
                warn_of(pair, fmt::format("one {} pair is {:.2f} Å apart, but the model saw none "
                                          "closer than {:.2f} Å",
                                          pair, step_.closest[n], model_.closest[n]));
            }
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

    // Writes the surroundings of the atom that has failed, and says what has happened.
    [[nodiscard]] std::string describe_the_failure() const {
        // Both atoms of a pair may be to blame, and on different ranks.
        int owner = step_.result.atom >= 0 ? comm->me : -1;
        MPI_Allreduce(MPI_IN_PLACE, &owner, 1, MPI_INT, MPI_MAX, world);
        const int index = owner == comm->me ? int(step_.result.atom) : -1;
        bigint id = index >= 0 && atom->tag_enable != 0 ? atom->tag[index] : 0;
        MPI_Allreduce(MPI_IN_PLACE, &id, 1, MPI_LMP_BIGINT, MPI_MAX, world);

        Surroundings surroundings(lmp, step_, options_, index);
        const std::string path = fmt::format("symplectic-failure-{}.extxyz", update->ntimestep);
        const std::string comment = fmt::format("failing_id={} step={}", id, update->ntimestep);
        const bool is_written = comm->me != 0 || surroundings.write(path, model_, comment);
        const auto [x, y, z] = surroundings.centre;
        const std::string failure = fmt::format(
            "Fix symplectic failed in step {} at atom {}, near ({:.2f}, {:.2f}, {:.2f}): {}. ",
            update->ntimestep, id, x, y, z, cause());
        if (!is_written) {
            return failure + "Its surroundings could not be written to " + path + ".";
        }
        return failure + fmt::format(
                             "Its surroundings are in {0}. Mend the model with `i-pi-symplectic "
                             "learn {0} --from MODEL --calculator SPEC -o MENDED`.",
                             path);
    }

    const ModelFile& model_;
    const Options& options_;
    const Step& step_;
    bigint steps_ = 0, gaps_ = 0;
    double first_gap_ = 0;
    std::set<std::string> warned_;
};

}  // namespace symplectic
