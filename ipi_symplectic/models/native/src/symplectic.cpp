// The C interface of symplectic.h. No exception passes it.
#include "symplectic.h"

#include <array>
#include <cstdio>
#include <exception>
#include <new>
#include <optional>

#include "explicit/composition.hpp"
#include "implicit/model.hpp"
#include "mesh.hpp"
#include "solver/midpoint.hpp"

// It holds a model of one of the two kinds.
struct SymModel {
    SymModel(const SymArchitecture& architecture, const sym::Weights& weights) {
        if (architecture.kind == SYM_EXPLICIT) {
            explicit_model.emplace(architecture, weights);
        } else {
            implicit_model.emplace(architecture, weights);
        }
    }

    std::optional<sym::Model> implicit_model;
    std::optional<sym::ExplicitModel> explicit_model;
};

namespace {

// A fixed buffer, since there may be no memory left for a string.
thread_local std::array<char, 256> last_error{};

int32_t failure(SymError code, const std::exception& error) {
    std::snprintf(last_error.data(), last_error.size(), "%s", error.what());
    return code;
}

template <class Call> int32_t guarded(const Call& call) {
    try {
        call();
        return SYM_OK;
    } catch (const sym::BadWeights& error) {
        return failure(SYM_BAD_WEIGHTS, error);
    } catch (const sym::TooDense& error) {
        return failure(SYM_TOO_DENSE, error);
    } catch (const sym::Unsuitable& error) {
        return failure(SYM_UNSUITABLE, error);
    } catch (const std::bad_alloc& error) {
        return failure(SYM_NO_MEMORY, error);
    } catch (const std::exception& error) {
        return failure(SYM_FAILED, error);
    }
}

// Returns what a pointer from the caller points at.
template <class T> T& checked(T* pointer, const char* name) {
    if (pointer == nullptr) {
        throw std::invalid_argument(std::string(name) + " must not be NULL");
    }
    return *pointer;
}

void check_arrays(const SymSystem& system, const SymResult& result) {
    if (const SymDomain* part = system.domain; part != nullptr) {
        checked(part->forward, "domain.forward");
        checked(part->reverse, "domain.reverse");
        checked(part->reduce, "domain.reduce");
    }
    if (system.domain != nullptr ? system.atoms < 0 || system.domain->ghosts < 0
                                 : system.atoms < 1) {
        throw std::invalid_argument("the number of atoms must be positive");
    }
    if (const SymRing* ring = system.ring; ring != nullptr) {
        checked(ring->flights, "ring.flights");
        if (ring->beads < 1 || system.atoms % ring->beads != 0 || system.domain != nullptr) {
            throw std::invalid_argument(
                "a ring must be a whole system of beads with the same atoms");
        }
    }
    checked(system.numbers, "system.numbers");
    checked(system.masses, "system.masses");
    checked(system.cell, "system.cell");
    checked(system.positions, "system.positions");
    checked(system.momenta, "system.momenta");
    checked(result.change, "result.change");
    checked(result.guess, "result.guess");
    checked(result.closest, "result.closest");
}

void guess_and_solve(sym::Model& action, sym::Model& direct, const SymSystem& system,
                     const SymSettings& settings, SymResult& result) {
    action.bind(system, settings);
    if (&direct != &action) {
        direct.bind(system, settings);
    }
    auto [guess, restart] = direct.guess();
    guess.copy_to(result.guess);
    // Springs describe the material, so the direct model's suit any S³ of it.
    const sym::MidpointEquation equation(
        system, settings, action.threads(),
        [&](const sym::Phase& shift) { return action.increments(shift, result.stress); },
        [&](const sym::Phase& residual) { return direct.precondition(residual); });
    sym::solve(equation, std::move(guess), std::move(restart), settings, result);
    action.finish(settings, result);
}

void step(SymModel& action, SymModel& direct, const SymSystem& system, const SymSettings& settings,
          SymResult& result) {
    check_arrays(system, result);
    const sym::FlushSubnormals flush;
    if (action.implicit_model && system.ring != nullptr) {
        throw std::invalid_argument("a ring polymer needs an explicit model");
    }
    if (action.implicit_model && direct.implicit_model) {
        guess_and_solve(*action.implicit_model, *direct.implicit_model, system, settings, result);
    } else if (action.explicit_model && &action == &direct) {
        action.explicit_model->step(system, settings, result);
    } else {
        throw std::invalid_argument("an explicit model must be both action and direct");
    }
}

int64_t points_of(const SymMesh& mesh) { return mesh.shape[0] * mesh.shape[1] * mesh.shape[2]; }

void check_mesh(const SymMesh* mesh, const double* positions, const double* charges,
                const double* values) {
    const int64_t* shape = checked(mesh, "mesh").shape;
    if (std::min({shape[0], shape[1], shape[2]}) < 1) {
        throw std::invalid_argument("the mesh's shape must be positive");
    }
    checked(positions, "positions");
    checked(charges, "charges");
    checked(values, "values");
}

}  // namespace

int32_t sym_interface_version(void) { return SYM_INTERFACE_VERSION; }

int32_t sym_lanes(void) { return sym::LANES; }

int32_t sym_processor(void) {
    int32_t found = 0;
#ifdef __x86_64__
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
        found = SYM_AVX2 | (__builtin_cpu_supports("avx512f") ? SYM_AVX512 : 0);
    }
#endif
    return found;
}

const char* sym_last_error(void) { return last_error.data(); }

int32_t sym_create(const SymArchitecture* architecture, const SymWeight* weights, int32_t count,
                   SymModel** model) {
    return guarded([&] {
        checked(model, "model") = nullptr;
        checked(checked(architecture, "architecture").numbers, "architecture.numbers");
        checked(architecture->masses, "architecture.masses");
        for (int32_t k = 0; k < count; ++k) {
            checked((&checked(weights, "weights"))[k].name, "weights.name");
            checked(weights[k].values, "weights.values");
            if (std::string(weights[k].name) == "charges") {
                throw std::invalid_argument(
                    "the model has charges, whose long-range force the C interface lacks; run it "
                    "in i-PI, ASE or LAMMPS");
            }
        }
        *model = new SymModel(*architecture, sym::Weights(weights, count));
    });
}

void sym_destroy(SymModel* model) { delete model; }

int32_t sym_step(SymModel* action, SymModel* direct, const SymSystem* system,
                 const SymSettings* settings, SymResult* result) {
    return guarded([&] {
        step(checked(action, "action"), checked(direct, "direct"), checked(system, "system"),
             checked(settings, "settings"), checked(result, "result"));
    });
}

int32_t sym_spread(const SymMesh* mesh, int64_t atoms, const double* positions,
                   const double* charges, double* values) {
    return guarded([&] {
        check_mesh(mesh, positions, charges, values);
        const sym::FlushSubnormals flush;
        const int64_t parts = std::max(mesh->threads, 1), planes = mesh->shape[0];
        sym::Threads(parts).for_each(parts, [&](sym::Size part, sym::Size /*thread*/) {
            const int64_t first = planes * part / parts, end = planes * (part + 1) / parts;
            for (int64_t bead = 0; bead < std::max(mesh->beads, 1); ++bead) {
                double* own = values + (bead * points_of(*mesh));
                for (int64_t i = 0; i < atoms; ++i) {
                    const double* position = positions + (3 * ((bead * atoms) + i));
                    sym::spread(*mesh, position, charges[i], first, end, own);
                }
            }
        });
    });
}

int32_t sym_gather(const SymMesh* mesh, int64_t atoms, const double* positions,
                   const double* charges, const double* values, double* forces) {
    return guarded([&] {
        check_mesh(mesh, positions, charges, values);
        checked(forces, "forces");
        const sym::FlushSubnormals flush;
        const int64_t count = atoms * std::max(mesh->beads, 1);
        sym::Threads(std::max(mesh->threads, 1)).for_each_cheap(count, [&](sym::Size i) {
            const double* own = values + (i / atoms * points_of(*mesh));
            sym::gather(*mesh, positions + (3 * i), charges[i % atoms], own, forces + (3 * i));
        });
    });
}
