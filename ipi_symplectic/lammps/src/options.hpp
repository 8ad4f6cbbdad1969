// The words of `fix ID GROUP symplectic FILE ELEMENT... [keyword value]...`.
#pragma once

#include <algorithm>

#include "atom.h"
#include "model_file.hpp"

namespace symplectic {

constexpr const char* USAGE = "fix ID GROUP symplectic FILE ELEMENT... [keyword value]...";

class Options : protected Pointers {
public:
    // `words` are those that follow the file.
    Options(LAMMPS* lammps, const ModelFile& model, const std::vector<std::string>& words)
        : Pointers(lammps) {
        solver.timestep = model.timestep * SYM_FS;
        solver.energy = SYM_REFERENCE_ENERGY;
        solver.tolerance = SYM_TOLERANCE;
        solver.max_iterations = SYM_MAX_ITERATIONS;
        solver.iterations = -1;
        solver.solver = SYM_PRECONDITIONED;
        // The symbol of an element starts with a capital, and no keyword does.
        size_t next = 0;
        for (; next < words.size() && std::islower(uint8_t(words[next][0])) == 0; ++next) {
            add_element(model, words[next]);
        }
        if (int(next) != atom->ntypes) {
            error->all(FLERR,
                       "Fix symplectic needs one element, such as {}, for each of the {} atom "
                       "types, but got {}: {}",
                       model.elements[0], atom->ntypes, next, USAGE);
        }
        for (; next < words.size(); next += 2) {
            if (next + 1 == words.size()) {
                error->all(FLERR, "Fix symplectic needs a value after {}: {}", words[next], USAGE);
            }
            set(model, words[next], words[next + 1]);
        }
    }

    // The place of an atom's element among the model's.
    [[nodiscard]] int species(int index) const { return species_of_type[atom->type[index] - 1]; }

    std::vector<int> species_of_type;
    SymSettings solver{};  // with 0 threads for those of LAMMPS
    bool stops_on_failure = true;
    std::vector<std::string> vouched;  // the IDs of fixes

private:
    void add_element(const ModelFile& model, const std::string& symbol) {
        const auto place = std::find(model.elements.begin(), model.elements.end(), symbol);
        if (place == model.elements.end()) {
            std::string known;
            for (const std::string& element : model.elements) {
                known += " " + element;
            }
            error->all(FLERR,
                       "The model {} does not know the element {}, only{}; name one of those for "
                       "each atom type, or learn a model for this system",
                       model.path, symbol, known);
        }
        species_of_type.push_back(int(place - model.elements.begin()));
    }

    void set(const ModelFile& model, const std::string& keyword, const std::string& value) {
        bool is_valid = true;
        if (keyword == "tolerance") {
            solver.tolerance = utils::numeric(FLERR, value, false, lmp);
            is_valid = solver.tolerance > 0;
        } else if (keyword == "max_iterations") {
            solver.max_iterations = utils::inumeric(FLERR, value, false, lmp);
            is_valid = solver.max_iterations > 0;
        } else if (keyword == "threads") {
            solver.threads = utils::inumeric(FLERR, value, false, lmp);
            is_valid = solver.threads > 0 && solver.threads <= MOST_THREADS;
        } else if (keyword == "on_failure") {
            stops_on_failure = value == "stop";
            is_valid = value == "stop" || value == "warn";
        } else if (keyword == "vouch") {
            vouched.push_back(value);
        } else {
            error->all(FLERR,
                       "Fix symplectic has no keyword {}, only tolerance, max_iterations, threads, "
                       "on_failure and vouch",
                       keyword);
        }
        if (!is_valid) {
            const std::string threads = fmt::format("from 1 to {}", MOST_THREADS);
            const std::string wanted = keyword == "threads" ? threads : "positive";
            error->all(FLERR, "Fix symplectic {} must be {}, got {}", keyword,
                       keyword == "on_failure" ? "stop or warn" : wanted, value);
        }
        const bool is_the_solvers = keyword == "tolerance" || keyword == "max_iterations";
        if (is_the_solvers && model.is_explicit && comm->me == 0) {
            error->warning(FLERR, "Fix symplectic {} has no effect, since the model is explicit",
                           keyword);
        }
    }

    static constexpr int MOST_THREADS = 1024;
};

}  // namespace symplectic
