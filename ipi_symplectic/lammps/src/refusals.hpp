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

    [[nodiscard]] bool shares_atoms(const Fix& other) const {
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
        if (other.time_integrate != 0) {
            require(!overlaps,
                    refusal +
                        "both would move the same atoms; remove it, and use fix temp/csvr "
                        "for a thermostat and fix press/berendsen for a barostat");
            require(style == "move",
                    refusal +
                        "the model's forces would not act on its atoms; add them to the "
                        "group of fix symplectic, or let them stay fixed");
        }
        for (const Clash& clash : CLASHES) {
            require(!overlaps || !utils::strmatch(style, clash.style), refusal + clash.advice);
        }
        require(style != "dt/reset", refusal + "a model has one time step; remove it");
        require(model_.has_virial || style.find("press") == std::string::npos,
                refusal + "the model was not trained on the virial; learn one in a periodic cell");
    }

    const Fix& own_;
    const ModelFile& model_;
    const Options& options_;
};

}  // namespace symplectic
