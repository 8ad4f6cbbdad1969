// fix symplectic: half a kick of the other fixes' forces, the model's step, and the other half.
#pragma once

#include "monitor.hpp"
#include "potential.hpp"
#include "refusals.hpp"

namespace symplectic {

class FixSymplectic final : public Fix {
public:
    FixSymplectic(LAMMPS* lammps, int count, char** words)
        : Fix(lammps, count, words),
          model_(lammps, file_name(count, words)),
          options_(lammps, model_, {words + 4, words + count}),
          refusals_(lammps, *this, model_, options_),
          potential_(lammps, *this),
          ghosts_(lammps, *this),
          step_(lammps, *this, model_, options_, ghosts_),
          monitor_(lammps, model_, options_, step_, ghosts_) {
        time_integrate = 1;
        virial_global_flag = thermo_virial = 1;
        vector_flag = global_freq = 1;
        size_vector = int(gauges().size());
        extvector = 0;
        std::fill_n(virial, 6, 0.0);
    }

    int setmask() override {
        using namespace FixConst;
        return INITIAL_INTEGRATE | POST_NEIGHBOR | PRE_REVERSE | FINAL_INTEGRATE;
    }

    void init() override {
        if (update->whichflag == MINIMISATION) {
            std::fill_n(virial, 6, 0.0);
        } else if (update->whichflag == DYNAMICS) {
            refusals_.check_the_run();
            step_.ask_for_ghosts();
            // LAMMPS sorts atoms in bins of half a pair cut-off, and without one not at all.
            if (force->pair == nullptr && atom->userbinsize == 0) {
                atom->userbinsize = 0.5 * model_.cutoff;
            }
        }
    }

    // Only a step gives a pressure, so one is computed for the first line of output, and dropped.
    void setup_post_neighbor() override {
        ghosts_.remember();
        step_.compute(true, false);
        if (monitor_.must_stop()) {
            monitor_.review();
        }
        step_.fill_virial(virial);
        if (!model_.has_virial && domain->nonperiodic == 0 &&
            !std::exchange(has_warned_of_virial_, true)) {
            monitor_.warn(
                "Fix symplectic: the model was not trained on the virial, so the pressure is not "
                "to be trusted");
        }
    }

    void setup(int /*virial_flags*/) override {
        potential_.set_up();
        if (atom->nbonds > 0 && force->bond != nullptr &&
            !utils::strmatch(force->bond_style, "^zero") &&
            !std::exchange(has_warned_of_bonds_, true)) {
            monitor_.warn(
                "Fix symplectic takes the bonds for a part of the potential that the model has "
                "learned, so they move nothing; for a restraint, use fix restrain");
        }
    }

    void initial_integrate(int virial_flags) override {
        refusals_.check_the_timestep();
        potential_.close(update->ntimestep - 1);
        half_kick();
        step_.compute(virial_flags != 0, monitor_.checks_the_range());
        monitor_.review();
        step_.move_the_atoms();
        potential_.plan_the_step();
        if (virial_flags != 0) {
            step_.fill_virial(virial);
        }
    }

    void post_neighbor() override {
        ghosts_.remember();
        potential_.note_a_search();
    }

    void setup_pre_reverse(int /*energy_flags*/, int /*virial_flags*/) override {
        potential_.set_aside(true);
    }

    void pre_reverse(int /*energy_flags*/, int /*virial_flags*/) override {
        potential_.set_aside(false);
    }

    void final_integrate() override {
        potential_.collect();
        half_kick();
    }

    void post_run() override {
        if (update->whichflag == DYNAMICS) {
            potential_.close(update->ntimestep);
        }
    }

    double compute_vector(int index) override { return gauges().at(index); }

    int pack_forward_comm(int count, int* atoms, double* buffer, int /*wraps*/,
                          int* /*images*/) override {
        return ghosts_.pack_forward(count, atoms, buffer);
    }
    void unpack_forward_comm(int count, int first, double* buffer) override {
        ghosts_.unpack_forward(count, first, buffer);
    }
    int pack_reverse_comm(int count, int first, double* buffer) override {
        return ghosts_.pack_reverse(count, first, buffer);
    }
    void unpack_reverse_comm(int count, int* atoms, double* buffer) override {
        ghosts_.unpack_reverse(count, atoms, buffer);
    }

private:
    static constexpr int DYNAMICS = 1, MINIMISATION = 2;

    [[nodiscard]] std::string file_name(int count, char** words) const {
        if (count < 4) {
            error->all(FLERR, "Fix symplectic needs a model file: {}", USAGE);
        }
        return words[3];
    }

    void half_kick() const {
        const double impulse = 0.5 * update->dt * force->ftm2v;
        for (int i = 0; i < atom->nlocal; ++i) {
            const double factor = impulse / step_.mass(i);
            for (int axis = 0; axis < 3 && step_.moves(i); ++axis) {
                atom->v[i][axis] += factor * potential_.added(i)[axis];
            }
        }
    }

    // f_ID[1] and so on.
    [[nodiscard]] std::array<double, 8> gauges() const {
        const SymResult& result = step_.result;
        const Traffic& traffic = ghosts_.traffic;
        return {monitor_.novelty.value,    double(result.evaluations),
                double(monitor_.failures), result.residual,
                result.strangeness,        traffic.exchanges,
                traffic.reductions,        traffic.bytes};
    }

    ModelFile model_;
    Options options_;
    Refusals refusals_;
    Potential potential_;
    Ghosts ghosts_;
    Step step_;
    Monitor monitor_;
    bool has_warned_of_virial_ = false, has_warned_of_bonds_ = false;
};

}  // namespace symplectic
