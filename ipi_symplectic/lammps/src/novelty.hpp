// Whether the model has seen states like these, by the rules of monitor/novelty.py.
#pragma once

#include <unordered_map>

#include "step.hpp"

namespace symplectic {

class Novelty : protected Pointers {
public:
    Novelty(LAMMPS* lammps, const ModelFile& model, const Options& options, const Step& step,
            Ghosts& ghosts)
        : Pointers(lammps),
          model_(model),
          limits_(model.limits),
          options_(options),
          step_(step),
          ghosts_(ghosts) {}

    // All ranks must call it, after each step's `compute`.
    void follow() {
        const double gap = step_.result.gap, trained = model_.trained.gap;
        if (!(gap > 0 && std::isfinite(gap))) {
            return;
        }
        if (++gaps_ <= limits_.first_steps) {
            first_gap_ = blended(first_gap_, gap, gaps_);
        }
        value = blended(value, gap / (trained > 0 ? trained : first_gap_),
                        std::min(gaps_, limits_.novelty_steps));
        of_whole = gaps_ >= (trained > 0 ? limits_.settled_steps : limits_.first_steps) &&
                   value > limits_.novelty_limit;
        if (trained > 0 && step_.result.gaps != nullptr) {
            follow_the_atoms();
        }
        lasting_ = std::clamp(lasting_ + (is_high() && trained > 0 ? 1 : -1), bigint(0),
                              limits_.lasting_steps);
    }

    [[nodiscard]] bool is_high() const { return of_whole || novel_atoms_ >= limits_.few_atoms; }

    [[nodiscard]] bool has_lasted() const { return is_high() && lasting_ >= limits_.lasting_steps; }

    // What is novel, in words.
    [[nodiscard]] std::string finding() const {
        if (of_whole) {
            return fmt::format("the novelty has stayed high: it is {:.1f} times what it was {}",
                               value,
                               model_.trained.gap > 0 ? "in training" : "at the start of the run");
        }
        return fmt::format("the novelty of a few atoms has stayed high: it is above {:g} for {}",
                           limits_.atom_novelty_limit, novel_atoms_);
    }

    // The index of the strangest atom on the one rank that has it, or else −1. For all ranks.
    [[nodiscard]] int strangest() const {
        struct {
            double logarithm;
            int rank;
        } highest{-HUGE_VAL, comm->me};
        int index = -1;
        for (int i = 0; i < atom->nlocal; ++i) {
            const auto found = means_.find(key(i));
            if (found != means_.end() && found->second.logarithm > highest.logarithm) {
                highest.logarithm = found->second.logarithm;
                index = i;
            }
        }
        MPI_Allreduce(MPI_IN_PLACE, &highest, 1, MPI_DOUBLE_INT, MPI_MAXLOC, world);
        return highest.rank == comm->me ? index : -1;
    }

    double value = 0;
    bool of_whole = false;

private:
    // A rank keeps those of its ghosts too, so that an atom which changes ranks keeps its own.
    struct Mean {
        double logarithm, samples;
    };

    static double blended(double mean, double ratio, double span) {
        return mean > 0 ? mean * std::pow(ratio / mean, 1 / span) : ratio;
    }

    [[nodiscard]] bigint key(int index) const {
        return atom->tag_enable != 0 ? atom->tag[index] : index;
    }

    [[nodiscard]] double logarithm(int index) const {
        return std::log(std::clamp(step_.gaps[index] / model_.trained.gap, 1 / limits_.widest_ratio,
                                   limits_.widest_ratio));
    }

    // Returns the mean logarithm of each element's atoms, or 0 if that is more.
    [[nodiscard]] std::vector<double> usual() const {
        const size_t species = model_.elements.size();
        std::vector<double> sums(2 * species);
        for (int i = 0; i < atom->nlocal; ++i) {
            if (step_.moves(i)) {
                sums[options_.species(i)] += logarithm(i);
                sums[species + options_.species(i)] += 1;
            }
        }
        MPI_Allreduce(MPI_IN_PLACE, sums.data(), int(sums.size()), MPI_DOUBLE, MPI_SUM, world);
        for (size_t kind = 0; kind < species; ++kind) {
            sums[kind] = std::max(sums[kind] / std::max(sums[species + kind], 1.0), 0.0);
        }
        return sums;
    }

    void follow_the_atoms() {
        const std::vector<double> usual_logarithms = usual();
        std::vector<Mean> rows(size_t(atom->nlocal) + atom->nghost);
        novel_atoms_ = 0;
        for (int i = 0; i < atom->nlocal; ++i) {
            if (step_.moves(i)) {
                Mean& mean = rows[i] = means_[key(i)];
                mean.samples += 1;
                mean.logarithm +=
                    (logarithm(i) - usual_logarithms[options_.species(i)] - mean.logarithm) /
                    std::min(mean.samples, limits_.novelty_steps);
                if (mean.samples >= limits_.settled_steps &&
                    mean.logarithm > std::log(limits_.atom_novelty_limit)) {
                    ++novel_atoms_;
                }
            }
        }
        MPI_Allreduce(MPI_IN_PLACE, &novel_atoms_, 1, MPI_LMP_BIGINT, MPI_SUM, world);
        ghosts_.share(rows);
        means_.clear();
        for (int i = 0; i < int(rows.size()); ++i) {
            means_.emplace(key(i), rows[i]);
        }
    }

    const ModelFile& model_;
    const Limits& limits_;
    const Options& options_;
    const Step& step_;
    Ghosts& ghosts_;
    double gaps_ = 0, first_gap_ = 0;
    bigint novel_atoms_ = 0, lasting_ = 0;
    std::unordered_map<bigint, Mean> means_;
};

}  // namespace symplectic
