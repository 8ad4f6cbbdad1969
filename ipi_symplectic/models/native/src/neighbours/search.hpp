// One neighbour search: every pair within a reach, among the atoms and their periodic images.
#pragma once

#include <numeric>
#include <stdexcept>

#include "../cells.hpp"
#include "../graph.hpp"
#include "../threads.hpp"
#include "bins.hpp"

namespace sym {

struct TooDense : std::runtime_error {
    TooDense() : std::runtime_error("the atoms are too dense for any material") {}
};

// No matter packs this many atoms into a cut-off sphere; the unit of length must be wrong.
constexpr double MOST_NEIGHBOURS = 4000;

struct Configuration {
    Size species = 0;
    std::vector<int32_t> kinds;  // the index of each atom's species
    Cell cell{};
    std::vector<Double4> positions;
    Size ghosts = 0;  // the last so many atoms are only neighbours
    Size beads = 1;   // equal runs of atoms, which are no neighbours of one another

    [[nodiscard]] Size own_atoms() const { return atoms() - ghosts; }
    [[nodiscard]] Size atoms() const { return Size(kinds.size()); }
};

// For each value of four bits, the places of those that are set.
constexpr std::array<std::array<int32_t, 4>, 16> SET_BITS = [] {
    std::array<std::array<int32_t, 4>, 16> places{};
    for (uint32_t bits = 0; bits < 16; ++bits) {
        for (uint32_t place = 0, count = 0; place < 4; ++place) {
            places[bits][count] = int32_t(place);
            count += (bits >> place) & 1U;
        }
    }
    return places;
}();

// Lists in `kept` each k from `begin` to `end` whose vector is shorter than `radius`, and returns
// their number. The vectors must be followed by LANES more, of any value, and `kept` needs as much
// more room. No branch depends on the distances, since it would be mispredicted.
SYM_INLINE Size keep_shorter(const Float4* vectors, Size begin, Size end, float radius,
                             int32_t* kept) {
    Size count = 0;
    for (Size first = begin; first < end; first += LANES) {
        const Vec4 v = gather([&](Size lane) { return vectors[first + lane]; });
        uint64_t shorter = lanes_below(v[0] * v[0] + v[1] * v[1] + v[2] * v[2], radius * radius);
        shorter &= ~(~uint64_t(0) << std::min(LANES, end - first));
#pragma GCC unroll 4
        for (Size lane = 0; lane < LANES; lane += 4, shorter >>= 4U) {
            const Int4 found = reinterpreted<Int4>(SET_BITS[shorter & 15U]) + int32_t(first + lane);
            std::memcpy(kept + count, &found, sizeof(found));
            count += __builtin_popcountll(shorter & 15U);
        }
    }
    return count;
}

// A vector with an index in the bits of its fourth number.
SYM_INLINE Float4 labelled(Float4 vector, int32_t index) {
    vector[3] = reinterpreted<float>(index);
    return vector;
}

// An atom, moved by whole lattice vectors.
struct Image {
    Double4 cells;
    int32_t atom;
    // Its place in the order by species, atom and lattice vectors. Rows of neighbours keep that
    // order, which is the same in every search, so a sum does not depend on when one was made.
    int32_t rank;
    bool is_home;  // it lies inside the cell, and is no ghost
};

// The possible neighbours of the atoms of one tile.
struct Candidates {
    Indices atoms, homes;  // the lanes' atoms, and their images inside the cell
    Size species;
    std::vector<int32_t> images;  // lane by lane, and within a lane by rank
    std::vector<int32_t> starts;  // of each lane's each species, and the end
};

class Search {
public:
    Search(Configuration configuration, double reach, Threads& threads)
        : at_(std::move(configuration)), reach_(reach), inverse_box_(inverse(completed(at_.cell))) {
        if (volume(at_.cell) > 0 && double(at_.atoms()) * 4.19 * reach * reach * reach >
                                        MOST_NEIGHBOURS * double(at_.beads) * volume(at_.cell)) {
            throw TooDense();
        }
        const std::vector<Image> ranked = images_near_the_cell();
        std::vector<Double4> points(ranked.size());
        threads.for_each_cheap(Size(ranked.size()),
                               [&](Size k) { points[k] = place(ranked[k], at_); });
        const double spacing = at_.beads > 1 ? length_along_x(points) + (2 * reach) : 0;
        // Within the search, the beads lie side by side and out of one another's reach.
        const auto apart = [&](const Image& image) {
            const Size bead = image.atom / (at_.atoms() / at_.beads);
            return place(image, at_) + Double4{spacing * double(bead), 0, 0, 0};
        };
        if (at_.beads > 1) {
            std::transform(ranked.begin(), ranked.end(), points.begin(), apart);
        }
        const Bins bins(points, 0.5 * reach);
        images.resize(ranked.size());
        threads.for_each_cheap(Size(ranked.size()), [&](Size k) {
            images[bins.places[k]] = ranked[k];
            points[bins.places[k]] = apart(ranked[k]);
        });
        form_tiles(homes_by_region(points));
        std::vector<Buffers> buffers(threads.count());
        threads.for_each(Size(tiles.size()), [&](Size tile, Size thread) {
            find_candidates(tiles[tile], bins, points, buffers[thread]);
        });
    }

    SYM_INLINE static Double4 place(const Image& image, const Configuration& now) {
        return now.positions[image.atom] + times(image.cells, now.cell);
    }

    [[nodiscard]] bool fits(const Configuration& now) const {
        const auto same = [&](Size axis) {
            return is_periodic(now.cell, axis) == is_periodic(at_.cell, axis);
        };
        return same(0) && same(1) && same(2) && now.kinds == at_.kinds &&
               now.ghosts == at_.ghosts && now.beads == at_.beads;
    }

    // The radius within which this search still holds every pair, once the atoms and the cell have
    // moved. A common drift of all atoms costs nothing.
    [[nodiscard]] double complete_to(const Configuration& now, Threads& threads) const {
        const Cell box = completed(now.cell);
        Cell deformation{};
        double strain = 0;
        for (Size i = 0; i < 3; ++i) {
            deformation[i] = times(inverse_box_[i], box);
            Double4 change = deformation[i];
            change[i] -= 1;
            strain += dot(change, change);
        }
        const auto move = [&](Size i) {
            return now.positions[i] - times(at_.positions[i], deformation);
        };
        const Double4 drift = threads.sum(now.atoms(), move) / double(now.atoms());
        const double furthest = threads.largest(
            now.atoms(), [&](Size i) { return dot(move(i) - drift, move(i) - drift); });
        return (reach_ * (1 - std::sqrt(strain))) - (2 * std::sqrt(furthest));
    }

    std::vector<Image> images;  // in the order of the bins, so that neighbours lie close in memory
    std::vector<Candidates> tiles;

private:
    struct Buffers {
        std::vector<Float4> vectors;
        std::vector<int32_t> found, ranks, row;
    };

    static double length_along_x(const std::vector<Double4>& points) {
        const auto is_left = [](const Double4& a, const Double4& b) { return a[0] < b[0]; };
        const auto [first, last] = std::minmax_element(points.begin(), points.end(), is_left);
        return (*last)[0] - (*first)[0];
    }

    [[nodiscard]] std::vector<Image> images_near_the_cell() const {
        Double4 margin{};  // the reach, in cells
        double per_atom = 1;
        for (Size axis = 0; axis < 3; ++axis) {
            const Double4 normal{inverse_box_[0][axis], inverse_box_[1][axis],
                                 inverse_box_[2][axis], 0};
            margin[axis] = is_periodic(at_.cell, axis) ? reach_ * length(normal) : 0;
            per_atom *= 1 + (2 * margin[axis]);
        }
        if (!(per_atom < 100 * MOST_NEIGHBOURS)) {
            throw TooDense();
        }
        if (per_atom * double(at_.atoms()) > 0.25 * INT32_MAX) {
            throw std::bad_alloc();
        }
        std::vector<Image> found;
        found.reserve(size_t(1.05 * per_atom * double(at_.atoms())));
        for (Size species = 0; species < at_.species; ++species) {
            for (int32_t atom = 0; atom < at_.atoms(); ++atom) {
                if (at_.kinds[atom] == species) {
                    add_images(atom, margin, found);
                }
            }
        }
        return found;
    }

    void add_images(int32_t atom, const Double4& margin, std::vector<Image>& found) const {
        const Double4 fraction = times(at_.positions[atom], inverse_box_);
        Double4 home{};
        std::array<int, 3> first{}, last{};
        for (Size axis = 0; axis < 3; ++axis) {
            if (margin[axis] > 0) {
                home[axis] = -std::floor(fraction[axis]);
                first[axis] = int(std::ceil(-margin[axis] - (fraction[axis] + home[axis])));
                last[axis] = int(std::floor(1 + margin[axis] - (fraction[axis] + home[axis])));
            }
        }
        for (int a = first[0]; a <= last[0]; ++a) {
            for (int b = first[1]; b <= last[1]; ++b) {
                for (int c = first[2]; c <= last[2]; ++c) {
                    const Double4 cells = home + Double4{double(a), double(b), double(c), 0};
                    const bool is_home = a == 0 && b == 0 && c == 0 && atom < at_.own_atoms();
                    found.push_back({cells, atom, int32_t(found.size()), is_home});
                }
            }
        }
    }

    // The images inside the cell, cube by cube. Tiles that follow each other then share most of
    // their neighbours, whose data stays in the L2 cache however large the system is.
    [[nodiscard]] std::vector<int32_t> homes_by_region(const std::vector<Double4>& points) const {
        constexpr double REACHES_PER_CUBE = 3;
        std::vector<Double4> places;
        std::vector<int32_t> homes;
        for (size_t k = 0; k < images.size(); ++k) {
            if (images[k].is_home) {
                places.push_back(points[k]);
                homes.push_back(int32_t(k));
            }
        }
        const Bins cubes(places, REACHES_PER_CUBE * reach_);
        std::vector<int32_t> ordered(homes.size());
        for (size_t n = 0; n < homes.size(); ++n) {
            ordered[cubes.places[n]] = homes[n];
        }
        return ordered;
    }

    void form_tiles(const std::vector<int32_t>& homes) {
        std::vector<Size> filling(at_.species), filled(at_.species, LANES);
        for (const int32_t k : homes) {
            const Size species = at_.kinds[images[k].atom];
            if (filled[species] == LANES) {
                filling[species] = Size(tiles.size());
                filled[species] = 0;
                tiles.push_back({Indices{} + NOBODY, Indices{}, species, {}, {}});
            }
            tiles[filling[species]].atoms[filled[species]] = images[k].atom;
            tiles[filling[species]].homes[filled[species]++] = k;
        }
    }

    void find_candidates(Candidates& tile, const Bins& bins, const std::vector<Double4>& points,
                         Buffers& buffers) const {
        tile.starts.assign((LANES * at_.species) + 1, 0);
        buffers.row.clear();
        for (Size lane = 0; lane < LANES && tile.atoms[lane] != NOBODY; ++lane) {
            const Size count = within_reach(tile.homes[lane], bins, points, buffers);
            append_by_rank(count, buffers);
            for (Size k = 0; k < count; ++k) {
                ++tile.starts[(lane * at_.species) + at_.kinds[images[buffers.found[k]].atom] + 1];
            }
        }
        std::partial_sum(tile.starts.begin(), tile.starts.end(), tile.starts.begin());
        tile.images = buffers.row;
    }

    // Lists the other images within reach of one in `buffers.found`, and returns their number.
    Size within_reach(int32_t home, const Bins& bins, const std::vector<Double4>& points,
                      Buffers& buffers) const {
        const Double4 centre = points[home];
        Size near = 0;
        bins.around(centre, reach_, [&](int32_t begin, int32_t end) {
            grow(buffers.vectors, near + end - begin + LANES);
            Float4* vectors = buffers.vectors.data() + near;
            const Double4* from = points.data();
            for (int32_t k = begin; k < end; ++k) {
                vectors[k - begin] = labelled(narrowed(from[k] - centre), k);
            }
            near += end - begin;
        });
        buffers.found.resize(buffers.vectors.size());
        const Size count =
            keep_shorter(buffers.vectors.data(), 0, near, float(reach_), buffers.found.data());
        if (double(count) > 2 * MOST_NEIGHBOURS) {
            throw TooDense();
        }
        Size others = 0;
        for (Size k = 0; k < count; ++k) {
            const auto image = reinterpreted<int32_t>(float(buffers.vectors[buffers.found[k]][3]));
            if (image != home) {
                buffers.found[others++] = image;
            }
        }
        return others;
    }

    // Counting the smaller ranks takes n² steps, but no branches; for a row that is much faster.
    void append_by_rank(Size count, Buffers& buffers) const {
        const Size start = Size(buffers.row.size()), padded = (count + LANES - 1) / LANES * LANES;
        buffers.row.resize(start + count);
        buffers.ranks.resize(padded);
        for (Size k = 0; k < count; ++k) {
            buffers.ranks[k] = images[buffers.found[k]].rank;
        }
        for (Size first = 0; first < count; first += LANES) {
            Indices ranks, smaller{};
            std::memcpy(&ranks, &buffers.ranks[first], sizeof(ranks));
            for (Size k = 0; k < count; ++k) {
                smaller = ranks > buffers.ranks[k] ? smaller + 1 : smaller;
            }
            for (Size lane = 0; lane < std::min(LANES, count - first); ++lane) {
                buffers.row[start + smaller[lane]] = buffers.found[first + lane];
            }
        }
    }

    Configuration at_;
    double reach_;
    Cell inverse_box_;
};

}  // namespace sym
