// Neighbours as rows of slots: the layout on which every network works.
//
// A tile holds one atom in each lane, all of one species, so its weights are shared. Its slots hold
// the first neighbour of each lane, then the second, and so on, one neighbouring species after the
// other. A lane that has run out of a species is padded, and adds exact zeros to every sum.
#pragma once

#include "domain.hpp"

namespace sym {

// A padding slot points at its own atom from this far away in Å, beyond every cut-off.
constexpr float FAR = 100.0F;

struct Slot {
    Vec3 vector;  // from the atom to its neighbour, in Å
    Indices index;
};

struct Tile {
    Indices atoms;  // NOBODY in an empty lane
    Size number;    // its place in its graph
    Size species;
    std::vector<Slot> slots;
    std::vector<int32_t> starts;  // of each neighbouring species' slots, and their end

    [[nodiscard]] Size species_count() const { return Size(starts.size()) - 1; }

    // Calls `visit(neighbouring species, slot number)` for each slot.
    template <class Visit> SYM_INLINE void for_each_slot(const Visit& visit) const {
        for (Size other = 0; other < species_count(); ++other) {
            for (Size k = starts[other]; k < starts[other + 1]; ++k) {
                visit(other, k);
            }
        }
    }
};

struct Graph {
    Size atoms = 0;  // those in the tiles; a neighbour may be a ghost, with a higher index
    std::vector<Tile> tiles;

    [[nodiscard]] Size tile_count() const { return Size(tiles.size()); }

    // Fills (species, species) with the shortest distances in Å, and returns an atom of the
    // shortest.
    Size closest(Size species, double* distances, const Domain& domain) const {
        Worst nearness;
        std::fill_n(distances, species * species, FAR);
        for (const Tile& tile : tiles) {
            tile.for_each_slot([&](Size other, Size k) {
                const Vec lengths = sqrt(dot(tile.slots[k].vector, tile.slots[k].vector));
                double& shortest = distances[(tile.species * species) + other];
                for (Size lane = 0; lane < LANES; ++lane) {
                    shortest = std::min(shortest, double(lengths[lane]));
                    nearness.consider(-lengths[lane], tile.atoms[lane]);
                }
            });
        }
        domain.reduce(distances, species * species, SYM_LEAST);
        return domain.worst(nearness).atom;
    }
};

// Numbers for each atom, (atoms + 1, records, 4). The first row, NOBODY's, holds zeros.
class Field {
public:
    // Keeps the values of the atoms if the sizes stay the same.
    void resize(Size atoms, Size records = 1) {
        atoms_ = atoms;
        records_ = records;
        grow(values_, (atoms + 1) * records);
        std::fill_n(values_.begin(), records, Float4{});
    }

    void zero(Size atoms, Size records) {
        values_.clear();
        resize(atoms, records);
    }

    // Gives the ghosts these records of their atoms. It must precede any reading of neighbours.
    void share(const Domain& domain, Size first = 0, Size count = 1) {
        grow(values_, (atoms_ + domain.ghosts() + 1) * records_);
        domain.to_ghosts(values_.data() + records_ + first, records_, count);
    }

    SYM_INLINE Float4& operator()(Size atom, Size record = 0) {
        return (values_.data() + records_ + record)[atom * records_];
    }
    SYM_INLINE const Float4& operator()(Size atom, Size record = 0) const {
        return (values_.data() + records_ + record)[atom * records_];
    }

    [[nodiscard]] SYM_INLINE Vec4 read4(const Indices& atoms, Size record = 0) const {
        const Float4* first = &(*this)(0, record);
        return gather([&](Size lane) { return strided(first, atoms[lane], records_); });
    }

    [[nodiscard]] SYM_INLINE Vec3 read(const Indices& atoms, Size record = 0) const {
        const Vec4 values = read4(atoms, record);
        return {values[0], values[1], values[2]};
    }

    SYM_INLINE void write4(const Indices& atoms, const Vec4& values, Size record = 0) {
        scatter(values, [&](Size lane, Float4 value) {
            if (atoms[lane] != NOBODY) {
                (*this)(atoms[lane], record) = value;
            }
        });
    }

    SYM_INLINE void write(const Indices& atoms, const Vec3& value, Size record = 0) {
        write4(atoms, {value.x, value.y, value.z, Vec{}}, record);
    }

private:
    Size atoms_ = 0, records_ = 1;
    std::vector<Float4> values_;
};

}  // namespace sym
