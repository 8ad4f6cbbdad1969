// The inputs with which a run would be silently wrong. Each is refused with its cure.
#pragma once

#include <array>
#include <cmath>

#include "domain.h"
#include "fix.h"
#include "force.h"
#include "modify.h"
#include "neighbor.h"
#include "options.hpp"
#include "readers.hpp"
#include "update.h"

namespace symplectic {

class Refusals : protected Pointers {
public:
    Refusals(LAMMPS* lammps, const Fix& own, const ModelFile& model, const Options& options)
        : Pointers(lammps), own_(own), model_(model), options_(options) {}

    // All ranks must call it.
    void check_the_run() const {
        check_the_style();
        check_the_timestep();
        check_the_masses();
        check_the_neighbours();
        check_the_potential();
        for (const Fix* other : modify->get_fix_list()) {
            if (other != &own_) {
                check_a_fix(*other);
            }
        }
    }

    void check_the_timestep() const {
        const double wanted = model_.timestep * force->femtosecond;
        if (!(std::abs(update->dt - wanted) <= model_.limits.timestep_tolerance * wanted)) {
            error->all(FLERR, Error::NOLASTLINE,
                       "The model {} takes a time step of {:g} fs, got {:g} fs; use `timestep "
                       "{:g}`, or learn a model for this one",
                       model_.path, model_.timestep, update->dt / force->femtosecond, wanted);
        }
    }

private:
    // The fixes that are right at a long step. Forces act as half a kick on either side of it.
    static constexpr const char* ACCEPTED =
        "temp/csvr temp/csld temp/berendsen temp/rescale heat thermal/conductivity viscosity "
        "press/berendsen press/langevin deform balance momentum momentum/chunk recenter move "
        "addforce efield gravity indent restrain spring spring/ wall/harmonic wall/lj93 "
        "wall/lj126 wall/lj1043 wall/morse wall/region atom/swap "
        "ave/ halt print property/atom store/force store/state vector";

    // Fixes that cannot act on our atoms: a pattern for the style, the reason and the cure.
    struct Clash {
        const char *style, *advice;
    };
    static constexpr const char* NOISE =
        "its friction and noise, applied as forces, give a wrong temperature at a long step; use "
        "fix temp/csld or fix temp/csvr";
    static constexpr const char* CONSTRAINT =
        "the model's step knows no constraints; remove it, and let the bonds move as they did in "
        "training";
    static constexpr const char* FORCES =
        "it cannot change the model's forces; to hold atoms still, leave them out of the group of "
        "fix symplectic";
    static constexpr const char* NEEDS_PAIR = "; give the true potential as a pair_style";
    static constexpr std::array<Clash, 10> CLASHES{{{"^langevin", NOISE},
                                                    {"^ttm", NOISE},
                                                    {"^shake", CONSTRAINT},
                                                    {"^rattle", CONSTRAINT},
                                                    {"^setforce", FORCES},
                                                    {"^aveforce", FORCES},
                                                    {"^planeforce", FORCES},
                                                    {"^lineforce", FORCES},
                                                    {"^freeze", FORCES},
                                                    {"^flow/gauss", FORCES}}};

    // Comm does not show whether `comm_modify group` was used.
    struct CommSettings : Comm {
        static bool has_a_group(const Comm& comm) {
            return comm.*(&CommSettings::bordergroup) != 0;
        }
    };

    void require(bool holds, const std::string& complaint) const {
        if (!holds) {
            error->all(FLERR, Error::NOLASTLINE, "Fix symplectic " + complaint);
        }
    }

    void check_the_style() const {
        const std::string units = update->unit_style;
        require(units == "metal" || units == "real", "needs units metal or real, got " + units);
        require(domain->dimension == 3, "needs dimension 3; make a slab with `boundary p p f`");
        require(model_.charges.empty() ||
                    domain->xperiodic + domain->yperiodic + domain->zperiodic != 1,
                "cannot sum a model's charges in a box with one periodic direction; use `boundary "
                "p p p` with vacuum around the wire");
        require(lmp->kokkos == nullptr, "does not work with KOKKOS; run without `-k on`");
        require(std::string(update->integrate_style) == "verlet", "needs `run_style verlet`");
    }

    void check_the_masses() const {
        // For each type, the largest mass and the negative of the least.
        std::vector<double> masses(2 * size_t(atom->ntypes), -HUGE_VAL);
        const auto add = [&](size_t type, double mass) {
            masses[2 * (type - 1)] = std::max(masses[2 * (type - 1)], mass);
            masses[(2 * type) - 1] = std::max(masses[(2 * type) - 1], -mass);
        };
        for (int i = 0; i < atom->nlocal && atom->rmass_flag != 0; ++i) {
            add(atom->type[i], atom->rmass[i]);
        }
        for (int type = 1; type <= atom->ntypes && atom->rmass_flag == 0; ++type) {
            add(type, atom->mass[type]);
        }
        MPI_Allreduce(MPI_IN_PLACE, masses.data(), int(masses.size()), MPI_DOUBLE, MPI_MAX, world);
        for (size_t n = 0; n < masses.size(); ++n) {
            const int species = options_.species_of_type[n / 2];
            const double mass = std::abs(masses[n]), wanted = model_.masses[species];
            require(std::isinf(mass) ||
                        std::abs(mass - wanted) <= model_.limits.mass_tolerance * wanted,
                    fmt::format("needs a mass of {:g} for atom type {}, which is {}, but got {:g}; "
                                "a step depends on the masses, so use that one, or learn a model "
                                "for this isotope",
                                wanted, (n / 2) + 1, model_.elements[species], mass));
        }
    }

    void check_the_neighbours() const {
        require(neighbor->every == 1 && neighbor->delay <= 1 && neighbor->build_once == 0,
                "moves atoms far in every step, so these settings could miss a pair; use "
                "`neigh_modify every 1 delay 0 check yes once no`");
        require(neighbor->includegroup == 0 &&
                    neighbor->nex_type + neighbor->nex_group + neighbor->nex_mol == 0,
                "takes every pair into account; remove `include` and `exclude` from neigh_modify");
        require(
            comm->mode == Comm::SINGLE && !CommSettings::has_a_group(*comm),
            "needs ghosts of all atoms to one distance; use `comm_modify mode single group all`");
    }

    void check_the_potential() const {
        const std::string command = input->command != nullptr ? input->command : "";
        require(
            !is_among(command, "rerun prd tad hyper temper/grem"),
            fmt::format("cannot serve {}, which needs the forces of a pair_style in every step; "
                        "put `unfix {}` before it",
                        command, own_.id));
        require(has_potential(*force) || !is_among(command, "temper temper/"),
                "gives no energy, so " + command + " would accept every swap" + NEEDS_PAIR);
        for (const char* style : {"dpd", "^brownian", "^lubricate", "^gran", "^dsmc", "^sph"}) {
            require(force->pair == nullptr || force->pair_match(style, 0, 1) == nullptr,
                    fmt::format("lets no pair_style move atoms, so the friction of {} would not "
                                "act; remove it, and use fix temp/csld or fix temp/csvr",
                                force->pair_style));
        }
        require(domain->deform_vremap == 0,
                "gives an atom's images its own velocity, so fix deform with `remap v` would leave "
                "a seam at the boundary; use `remap x`");
    }

    [[nodiscard]] bool shares_atoms(const Fix& other) const {
        // Such a group is still empty, and may take in any atom later.
        if (group->dynamic[other.igroup] != 0) {
            return true;
        }
        const int both = own_.groupbit | other.groupbit;
        bigint count = std::count_if(atom->mask, atom->mask + atom->nlocal,
                                     [&](int mask) { return (mask & both) == both; });
        MPI_Allreduce(MPI_IN_PLACE, &count, 1, MPI_LMP_BIGINT, MPI_SUM, world);
        return count > 0;
    }

    void check_a_fix(const Fix& other) const {
        const std::string style = other.style;
        const std::string refusal = fmt::format("cannot run with fix {} ({}): ", other.id, style);
        const bool overlaps = shares_atoms(other);
        const bool is_vouched =
            std::count(options_.vouched.begin(), options_.vouched.end(), other.id) > 0;
        if (other.time_integrate != 0) {
            require(!overlaps,
                    refusal +
                        "both would move the same atoms; remove it, and use fix temp/csvr "
                        "for a thermostat and fix press/berendsen for a barostat");
            require(style == "move" || is_vouched,
                    refusal +
                        "the model's forces would not act on its atoms; add them to the "
                        "group of fix symplectic, or let them stay fixed");
        }
        require(!is_among(style, "GPU INTEL"),
                "cannot set aside the forces of that package's styles; run without `-sf " +
                    utils::lowercase(style) + "` and its `package` command");
        require(has_potential(*force) || !utils::strmatch(style, "/swap$"),
                refusal + "the model gives no energy by which to judge a swap" + NEEDS_PAIR);
        require(style != "dt/reset", refusal + "a model has one time step; remove it");
        require(model_.has_virial || style.find("press") == std::string::npos,
                refusal + "the model was not trained on the virial; learn one in a periodic cell");
        if (is_vouched) {
            return;
        }
        // The fixes that LAMMPS makes for itself have capitals.
        bool is_known = is_among(style, ACCEPTED) || std::isupper(uint8_t(style[0])) != 0;
        for (const Clash& clash : CLASHES) {
            if (utils::strmatch(style, clash.style)) {
                require(!overlaps, refusal + clash.advice);
                is_known = true;
            }
        }
        require(is_known,
                fmt::format("{}it is not known to be right at a long step; remove it, or if it "
                            "neither uses, scales nor belongs to the potential, add `vouch {}` to "
                            "fix {}",
                            refusal, other.id, own_.id));
    }

    const Fix& own_;
    const ModelFile& model_;
    const Options& options_;
};

}  // namespace symplectic
