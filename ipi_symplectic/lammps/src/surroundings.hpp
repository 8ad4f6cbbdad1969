// The surroundings of one atom as a small periodic structure, from which `learn` can start.
//
// A piece is cut out along the box's vectors, and closed on itself. Atoms that then clash across a
// seam are dropped. Each width is the one that keeps the piece densest, so a crystal that is
// aligned with the box has hardly any.
#pragma once

#include <numeric>
#include <utility>

#include "step.hpp"

namespace symplectic {

class Surroundings : protected Pointers {
public:
    // All ranks must call it. `owned` is the atom's index on the one rank that has it, or else −1.
    Surroundings(LAMMPS* lammps, const Step& step, const Options& options, int owned)
        : Pointers(lammps), box_(lattice(*domain)), widths_(face_distances(*domain)) {
        if (owned >= 0) {
            std::copy_n(atom->x[owned], 3, centre.begin());
        }
        MPI_Allreduce(MPI_IN_PLACE, centre.data(), 3, MPI_DOUBLE, MPI_SUM, world);
        for (size_t axis = 0; axis < 3; ++axis) {
            shares_[axis] = std::min(WIDEST / widths_[axis], 1.0);
            is_periodic_[axis] = domain->periodicity[axis] != 0;
        }
        gather(step, options);
    }

    // Only the first rank has the atoms. Returns whether the file was written.
    bool write(const std::string& path, const ModelFile& model, const std::string& comment) {
        find_shortest_distances(model.elements.size());
        for (size_t axis = 0; axis < 3; ++axis) {
            if (shares_[axis] < 1) {
                cut(axis);
            }
        }
        std::ofstream file(path);
        file << sites_.size() << "\nLattice=\"";
        for (size_t axis = 0; axis < 3; ++axis) {
            Triple corner{};
            corner[axis] = shares_[axis];
            file << (axis > 0 ? " " : "") << words(cartesian(corner));
        }
        const auto flag = [&](size_t axis) { return is_periodic_[axis] ? 'T' : 'F'; };
        file << fmt::format(
            "\" Properties=species:S:1:pos:R:3:masses:R:1:momenta:R:3:id:I:1 pbc=\"{} {} {}\" {}\n",
            flag(0), flag(1), flag(2), comment);
        for (Site site : sites_) {
            for (size_t axis = 0; axis < 3; ++axis) {
                site.fraction[axis] += 0.5 * shares_[axis];
            }
            file << fmt::format("{} {} {} {} {}\n", model.elements[site.species],
                                words(cartesian(site.fraction)), site.mass, words(site.momentum),
                                site.id);
        }
        file.close();
        return file.good();
    }

    Triple centre{};

private:
    // In Å. The narrowest piece holds an atom's cut-off sphere, and the range spans a unit cell.
    static constexpr double NARROWEST = 11, WIDEST = 16.5, WIDTH_STEP = 0.05;

    struct Site {
        Triple fraction;  // of the box's vectors, from the centre
        Triple momentum;
        double mass;
        bigint id;
        size_t species;
    };

    static std::string words(const Triple& values) {
        return fmt::format("{:.8f} {:.8f} {:.8f}", values[0], values[1], values[2]);
    }

    [[nodiscard]] Triple cartesian(const Triple& fraction) const {
        Triple place{};
        for (size_t n = 0; n < 9; ++n) {
            place[n % 3] += fraction[n / 3] * box_[n / 3][n % 3];
        }
        return place;
    }

    void gather(const Step& step, const Options& options) {
        Triple middle{};
        domain->x2lamda(centre.data(), middle.data());
        std::vector<Site> own;
        for (int i = 0; i < atom->nlocal; ++i) {
            Site site{{},
                      step.momentum(i),
                      step.mass(i),
                      atom->tag_enable != 0 ? atom->tag[i] : 0,
                      size_t(options.species(i))};
            domain->x2lamda(atom->x[i], site.fraction.data());
            bool is_inside = true;
            for (size_t axis = 0; axis < 3; ++axis) {
                double& fraction = site.fraction[axis];
                fraction -= middle[axis];
                fraction -= is_periodic_[axis] ? std::round(fraction) : 0;
                is_inside =
                    is_inside && (shares_[axis] == 1 || 2 * std::abs(fraction) < shares_[axis]);
            }
            if (is_inside) {
                own.push_back(site);
            }
        }
        int bytes = int(own.size() * sizeof(Site));
        std::vector<int> sizes(comm->nprocs), starts(comm->nprocs + 1);
        MPI_Gather(&bytes, 1, MPI_INT, sizes.data(), 1, MPI_INT, 0, world);
        std::partial_sum(sizes.begin(), sizes.end(), starts.begin() + 1);
        sites_.resize(starts.back() / sizeof(Site));
        MPI_Gatherv(own.data(), bytes, MPI_CHAR, sites_.data(), sizes.data(), starts.data(),
                    MPI_CHAR, 0, world);
        std::sort(sites_.begin(), sites_.end(),
                  [](const Site& a, const Site& b) { return a.id < b.id; });
    }

    [[nodiscard]] double distance(const Site& first, const Site& second) const {
        Triple apart{};
        for (size_t axis = 0; axis < 3; ++axis) {
            apart[axis] = second.fraction[axis] - first.fraction[axis];
            apart[axis] -=
                is_periodic_[axis] ? shares_[axis] * std::round(apart[axis] / shares_[axis]) : 0;
        }
        apart = cartesian(apart);
        return std::hypot(apart[0], apart[1], apart[2]);
    }

    // A clash is a pair closer than any other of its elements, but for those of the central atom.
    void find_shortest_distances(size_t species) {
        const Triple shares = std::exchange(shares_, {1, 1, 1});
        shortest_.assign(species, std::vector<double>(species, NO_CLASH));
        for (size_t i = 0; i < sites_.size(); ++i) {
            for (size_t j = 0; j < sites_.size(); ++j) {
                const Site &first = sites_[i], &second = sites_[j];
                if (i != j && first.fraction != Triple{} && second.fraction != Triple{}) {
                    double& shortest = shortest_[first.species][second.species];
                    shortest = std::min(shortest, CLASH * distance(first, second));
                }
            }
        }
        shares_ = shares;
    }

    // The atoms that stay once the piece is closed along this axis. Of a clash, the lower one
    // stays.
    [[nodiscard]] std::vector<Site> closed(size_t axis) const {
        std::vector<Site> kept;
        const double half = 0.5 * shares_[axis];
        for (const Site& site : sites_) {
            const auto clashes = [&](const Site& other) {
                return other.fraction[axis] >= -half &&
                       site.fraction[axis] - other.fraction[axis] > half &&
                       distance(site, other) < shortest_[site.species][other.species];
            };
            if (std::abs(site.fraction[axis]) <= half &&
                std::none_of(sites_.begin(), sites_.end(), clashes)) {
                kept.push_back(site);
            }
        }
        return kept;
    }

    void cut(size_t axis) {
        // The axes that are still to be cut stay open meanwhile.
        for (size_t later = axis; later < 3; ++later) {
            is_periodic_[later] = later == axis || (is_periodic_[later] && shares_[later] == 1);
        }
        double best_share = 0, best_density = -1;
        for (int n = 0; NARROWEST + (n * WIDTH_STEP) < WIDEST; ++n) {
            shares_[axis] = (NARROWEST + (n * WIDTH_STEP)) / widths_[axis];
            const double density = double(closed(axis).size()) / shares_[axis];
            if (density > best_density) {
                best_density = density;
                best_share = shares_[axis];
            }
        }
        shares_[axis] = best_share;
        sites_ = closed(axis);
    }

    // In Å: no two atoms that are further apart clash.
    static constexpr double NO_CLASH = 3;
    // This share of the shortest distance is a clash, so that rounding makes none in a perfect
    // crystal.
    static constexpr double CLASH = 0.97;

    std::array<Triple, 3> box_;
    Triple widths_;    // of the box, between its faces, in Å
    Triple shares_{};  // of the box's vectors that the piece spans
    std::array<bool, 3> is_periodic_{};
    std::vector<Site> sites_;
    std::vector<std::vector<double>> shortest_;
};

}  // namespace symplectic
