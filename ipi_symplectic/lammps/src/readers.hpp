// Who reads the true potential's forces, stresses or energies, and in which steps. LAMMPS keeps no
// account of who reads forces, so each kind of reader is asked in its own way.
#pragma once

#include <array>
#include <typeinfo>
#include <utility>

#include "compute.h"
#include "exceptions.h"
#include "ghosts.hpp"
#include "group.h"
#include "info.h"
#include "input.h"
#include "library.h"
#include "output.h"
#include "update.h"
#include "variable.h"

namespace symplectic {

inline bool has_potential(const Force& force) {
    return force.pair != nullptr && force.pair->compute_flag != 0 &&
           !utils::strmatch(force.pair_style, "^zero");
}

// Whether a style is among the words, where `ave/` stands for all that start so.
inline bool is_among(const std::string& style, const std::string& words) {
    const std::vector<std::string> names = utils::split_words(words);
    return std::any_of(names.begin(), names.end(), [&](const std::string& name) {
        return style == name || style == name + "/omp" ||
               (name.back() == '/' && style.rfind(name, 0) == 0);
    });
}

// It has both signs, to spoil a minimum as well as a maximum. NaN would crash fix ave/histo.
inline double unknown_force(int index) { return index % 2 == 0 ? HUGE_VAL : -HUGE_VAL; }

class Readers : protected Pointers {
public:
    explicit Readers(LAMMPS* lammps) : Pointers(lammps) {}

    // All ranks must call it, once the computes are set up.
    void find() {
        const bool by_variable = find_variables(), by_compute = find_computes();
        bool by_fix = false, may_act = false;
        for (const Fix* fix : modify->get_fix_list()) {
            // These tell the force that they found.
            by_fix |= asks(is_among(fix->style, "store/force"), "fix", fix->id) ||
                      is_among(fix->style, "setforce aveforce addforce");
            may_act = may_act || is_among(fix->style, "addforce GROUP");
        }
        is_passed_on_ = by_variable || by_compute || by_fix;
        is_always_read_ = by_variable && may_act;
        samplers_.clear();
        for (Fix* fix : modify->get_fix_list()) {
            const bool reads = is_among(fix->style, SAMPLERS) || is_among(fix->style, "print") ||
                               (is_passed_on_ && is_among(fix->style, "ave/ vector halt"));
            if (reads && (modify->get_fix_mask(fix) & FixConst::END_OF_STEP) != 0) {
                samplers_.emplace_back(fix->id, std::max(fix->nevery, 1));
            }
        }
        find_dumps();
    }

    [[nodiscard]] bool read_this_step() const {
        const bigint step = update->ntimestep;
        bool is_read = is_always_read_ || step == output->next_thermo || step == update->laststep ||
                       step == update->eflag_global || step == update->eflag_atom ||
                       step == update->vflag_atom;
        for (size_t n = 0; n < size_t(output->ndump); ++n) {
            is_read =
                is_read || (output->next_dump[n] == step && (n >= dumps_.size() || dumps_[n]));
        }
        return is_read || std::any_of(samplers_.begin(), samplers_.end(), [&](const auto& sampler) {
                   return step % sampler.second == 0;
               });
    }

    // The readers that cannot be asked beforehand show by their results. All ranks must call it.
    void check_what_was_read(bigint step) const {
        if (has_potential(*force)) {
            return;
        }
        for (int n = 0; output->last_thermo == step && n < *thermo<int>("num", 0); ++n) {
            const std::string name = thermo<char>("keyword", n);
            const bool is_spoilt = name.rfind("f_", 0) == 0 &&
                                   *thermo<int>("type", n) == LAMMPS_DOUBLE &&
                                   !std::isfinite(*thermo<double>("data", n));
            bool is_force = name == "Fmax" || name == "Fnorm";
            for (const Fix* fix : modify->get_fix_by_style("^addforce")) {
                is_force = is_force || name.rfind(fmt::format("f_{}[", fix->id), 0) == 0;
            }
            asks(is_spoilt || is_force, "the thermo column", name);
        }
        for (const auto& [id, stride] : samplers_) {
            Fix* fix = modify->get_fix_by_id(id);
            if (fix != nullptr && step % stride == 0 && is_among(fix->style, SAMPLERS)) {
                asks(is_spoilt(*fix, step), "fix", id);
            }
        }
    }

private:
    // The fixes that take `fx` for an input.
    static constexpr const char* SAMPLERS =
        "ave/atom ave/chunk ave/grid ave/histo ave/histo/weight store/state";

    // Passes on whether a reader needs the potential, and stops the run if there is none.
    bool asks(bool needs, const std::string& kind, const std::string& name) const {  // NOLINT
        if (needs && !has_potential(*force)) {
            error->all(FLERR, Error::NOLASTLINE,
                       "Fix symplectic gives no force, and no stress or energy of an atom, but {} "
                       "{} asks for one; remove it, or give the true potential as a pair_style",
                       kind, name);
        }
        return needs;
    }

    template <class Value> [[nodiscard]] const Value* thermo(const char* what, int index) const {
        return static_cast<const Value*>(lammps_last_thermo(lmp, what, index));
    }

    // Whether LAMMPS does something without an error, of which the user then sees nothing.
    template <class Action> [[nodiscard]] bool succeeds(const Action& action) const {
        FILE *shown = std::exchange(screen, nullptr), *logged = std::exchange(logfile, nullptr);
        const int kind_of_run = update->whichflag;
        bool has_succeeded = true;
        try {
            action();
        } catch (const LAMMPSException&) {
            has_succeeded = false;
            input->variable->clear_in_progress();
        }
        screen = shown;
        logfile = logged;
        update->whichflag = kind_of_run;
        return has_succeeded;
    }

    [[nodiscard]] bool find_variables() const {
        bool is_found = false;
        for (int n = 0; n < input->variable->nvar; ++n) {
            if (input->variable->equalstyle(n) + input->variable->atomstyle(n) +
                    input->variable->vectorstyle(n) ==
                0) {
                continue;
            }
            std::string formula = Info(lmp).get_variable_info(n);
            formula.erase(0, formula.find("def ="));
            std::replace_if(
                formula.begin(), formula.end(),
                [](char letter) { return std::isalnum(uint8_t(letter)) == 0 && letter != '_'; },
                ' ');
            for (const std::string& word : utils::split_words(formula)) {
                is_found |= asks(is_among(word, "fx fy fz fmax fnorm fcm torque"), "variable",
                                 input->variable->names[n]);
            }
        }
        return is_found;
    }

    [[nodiscard]] bool find_computes() const {
        bool is_found = false;
        for (Compute* compute : std::vector<Compute*>(modify->get_compute_list())) {
            // LAMMPS announces the steps in which these are read.
            asks(compute->pressatomflag + compute->peatomflag != 0, "compute", compute->id);
            const bool reads =
                (compute->pressatomflag == 0 &&
                 is_among(compute->style,
                          "group/group pair/local stress/ born/matrix hma torque/chunk")) ||
                (is_among(compute->style, "reduce reduce/region property/atom") &&
                 is_spoilt_by(*compute, HUGE_VAL) && !is_spoilt_by(*compute, 0));
            is_found |= asks(reads, "compute", compute->id);
        }
        return is_found;
    }

    // pip's LAMMPS lacks the header of Dump. So its class is found through its base, and a column
    // by giving it its usual name, which fails if there is none.
    void find_dumps() {
        dumps_.clear();
        for (int n = 0; n < output->ndump; ++n) {
            const auto* base = reinterpret_cast<const Pointers*>(output->dump[n]);
            const std::string name = typeid(*base).name();
            const auto is = [&](const char* kind) { return utils::strmatch(name, kind); };
            dumps_.push_back(is_passed_on_ ||
                             !(is("DumpAtom") || is("DumpXYZ") || is("DumpDCD") || is("DumpXTC")));
            std::array<char, 256> id{};
            lammps_id_name(lmp, "dump", n, id.data(), int(id.size()));
            for (std::string column : {"fx", "fy", "fz"}) {
                std::string keyword = "colname", usual;
                std::array<char*, 4> words{id.data(), keyword.data(), column.data(), usual.data()};
                asks(!has_potential(*force) &&
                         succeeds([&] { output->modify_dump(4, words.data()); }),
                     "dump", id.data());
            }
        }
    }

    // Whether a compute's result is not finite if all forces have this size.
    [[nodiscard]] bool is_spoilt_by(Compute& compute, double size) const {
        std::vector<Triple> kept(atom->nlocal);
        for (int i = 0; i < atom->nlocal; ++i) {
            std::copy_n(atom->f[i], 3, kept[i].begin());
            std::fill_n(atom->f[i], 3, std::copysign(size, unknown_force(i)));
        }
        bool is_found = false;
        const bool has_run = succeeds([&] {
            if (compute.peratom_flag != 0) {
                compute.compute_peratom();
                is_found = is_spoilt_for_an_atom(compute);
            } else if (compute.vector_flag != 0) {
                compute.compute_vector();
                is_found = !are_finite(compute.vector, compute.size_vector);
            } else {
                is_found = !std::isfinite(compute.compute_scalar());
            }
        });
        modify->clearstep_compute();
        for (int i = 0; i < atom->nlocal; ++i) {
            std::copy_n(kept[i].begin(), 3, atom->f[i]);
        }
        // One that cannot be tried yet counts as a reader wherever that does no harm.
        return on_any_rank(has_run ? is_found : size != 0 && has_potential(*force));
    }

    [[nodiscard]] bool is_spoilt(Fix& fix, bigint step) const {
        if (fix.peratom_flag != 0) {
            return step % std::max(fix.peratom_freq, 1) == 0 &&
                   on_any_rank(is_spoilt_for_an_atom(fix));
        }
        double sum = 0;
        if (fix.array_flag != 0 && step % fix.global_freq == 0) {
            for (int n = 0; fix.vector_flag != 0 && n < fix.size_vector; ++n) {
                sum += fix.compute_vector(n);
            }
            for (int n = 0; n < fix.size_array_rows * fix.size_array_cols; ++n) {
                sum += fix.compute_array(n / fix.size_array_cols, n % fix.size_array_cols);
            }
        }
        return !std::isfinite(sum);
    }

    template <class Source> [[nodiscard]] bool is_spoilt_for_an_atom(const Source& source) const {
        const bigint width = source.size_peratom_cols;
        return atom->nlocal > 0 &&
               !are_finite(width > 0 ? source.array_atom[0] : source.vector_atom,
                           std::max<bigint>(width, 1) * atom->nlocal);
    }

    static bool are_finite(const double* values, bigint count) {
        return std::all_of(values, values + count, [](double x) { return std::isfinite(x); });
    }

    [[nodiscard]] bool on_any_rank(bool holds) const {
        int flag = holds ? 1 : 0;
        MPI_Allreduce(MPI_IN_PLACE, &flag, 1, MPI_INT, MPI_MAX, world);
        return flag != 0;
    }

    std::vector<std::pair<std::string, int>> samplers_;  // the ID and the stride of each
    std::vector<bool> dumps_;                            // whether each may hold forces
    // Whether a variable, a compute or a fix hands forces to others; whether they may act on atoms.
    bool is_passed_on_ = false, is_always_read_ = false;
};

}  // namespace symplectic
