// A model from the file that `export --format lammps` writes: lines of a key and its values, after
// one with the format, its version and the CRC-32 of the rest.
#pragma once

#include <fstream>
#include <locale>
#include <map>
#include <memory>
#include <sstream>
#include <stdexcept>
#include <string>
#include <utility>
#include <vector>

#include "comm.h"
#include "error.h"
#include "symplectic.h"

namespace symplectic {

using namespace LAMMPS_NS;

// What training saw, or 0 where that is not known.
struct TrainingRange {
    double gap, coldest, hottest;            // the last two in K
    double smallest_volume, largest_volume;  // per atom in Å³
    std::vector<double> closest;             // (elements, elements) in Å
};

// lammps/export.py names the module that defines and explains each.
struct Limits {
    double novelty_limit, novelty_steps, settled_steps, first_steps;
    double atom_novelty_limit, widest_ratio, collapse_share;
    double temperature_margin, temperature_deviations, volume_margin, distance_share, vacuum;
    double heating_factor, heating_deviations, hottest_unknown, heating_steps;
    double volume_factor, volume_factor_unknown, gas_deviations;
    double mass_tolerance, timestep_tolerance;
    bigint range_stride, first_wait, first_failures, few_atoms, lasting_steps;
};

class ModelFile : protected Pointers {
public:
    // Only the first rank reads, which spares the file system of a cluster.
    ModelFile(LAMMPS* lammps, std::string name) : Pointers(lammps), path(std::move(name)) {
        const std::string text = shared_text();
        if (text.empty()) {
            error->all(FLERR, "Fix symplectic cannot read the model file {}, or it is empty", path);
        }
        try {
            split(text);
            describe();
            read_limits();
            create();
        } catch (const std::invalid_argument& cause) {
            error->all(FLERR,
                       "Fix symplectic cannot use {}: {}; write the file with `i-pi-symplectic "
                       "export MODEL --format lammps -o FILE`, and build the plugin with the same "
                       "release",
                       path, cause.what());
        }
    }

    [[nodiscard]] SymModel* handle() const { return model_.get(); }

    std::string path;
    std::string origin = " --from MODEL --calculator SPEC";  // as options of `mend`
    std::vector<std::string> elements;
    std::vector<int32_t> numbers;
    std::vector<double> masses;   // in u
    double timestep = 0;          // in fs
    double cutoff = 0;            // in Å
    std::vector<double> charges;  // in e; empty if it has none
    double charge_width = 0, charge_strength = 0;
    bool is_explicit = false;
    bool has_virial = false;
    TrainingRange trained{};
    Limits limits{};

private:
    static constexpr int VERSION = 3;

    [[nodiscard]] std::string shared_text() const {
        std::ostringstream stream;
        if (comm->me == 0) {
            stream << std::ifstream(path, std::ios::binary).rdbuf();
        }
        std::string text = stream.str();
        int size = int(text.size());
        MPI_Bcast(&size, 1, MPI_INT, 0, world);
        text.resize(size);
        MPI_Bcast(text.data(), size, MPI_CHAR, 0, world);
        return text;
    }

    static uint32_t crc32(const std::string& text, size_t first) {
        uint32_t crc = ~0U;
        for (size_t n = first; n < text.size(); ++n) {
            crc ^= uint8_t(text[n]);
            for (int bit = 0; bit < 8; ++bit) {
                crc = (crc >> 1U) ^ ((crc & 1U) != 0 ? 0xedb88320U : 0U);
            }
        }
        return ~crc;
    }

    void split(const std::string& text) {
        std::istringstream stream(text);
        stream.imbue(std::locale::classic());
        std::string format;
        int version = 0;
        uint32_t checksum = 0;
        if (!(stream >> format >> version >> checksum) || format != "ipi-symplectic-lammps") {
            throw std::invalid_argument("it is not a model for LAMMPS");
        }
        if (version > VERSION) {
            throw std::invalid_argument("its format is newer than this plugin");
        }
        if (checksum != crc32(text, text.find('\n') + 1)) {
            throw std::invalid_argument("it is damaged, since it does not match its checksum");
        }
        if (version == 1) {
            std::istringstream lacking(SYM_LIMITS "\ncoldest 0\nlargest_volume 0");
            add_lines(lacking);
        }
        add_lines(stream);
    }

    void add_lines(std::istream& stream) {
        for (std::string key; stream >> key;) {
            std::getline(stream, lines_[key]);
        }
    }

    // `count` is the number of values that there must be, or 0 for any.
    template <class T> [[nodiscard]] std::vector<T> values(const std::string& key, size_t count) {
        std::istringstream stream(lines_[key]);
        stream.imbue(std::locale::classic());
        std::vector<T> found;
        for (T value{}; stream >> value;) {
            found.push_back(value);
        }
        if (!stream.eof() || found.empty() || (count > 0 && found.size() != count)) {
            throw std::invalid_argument("its line " + key + " is missing or wrong");
        }
        return found;
    }

    template <class T> [[nodiscard]] T value(const std::string& key) {
        return values<T>(key, 1)[0];
    }

    void describe() {
        origin = lines_.count("origin") > 0 ? lines_["origin"] : origin;
        elements = values<std::string>("elements", 0);
        numbers = values<int32_t>("numbers", elements.size());
        masses = values<double>("masses", elements.size());
        timestep = value<double>("timestep");
        cutoff = value<double>("cutoff");
        is_explicit = value<int32_t>("kind") == SYM_EXPLICIT;
        has_virial = value<std::string>("virial") == "trained";
        trained.gap = value<double>("gap");
        trained.coldest = value<double>("coldest");
        trained.hottest = value<double>("hottest");
        trained.smallest_volume = value<double>("smallest_volume");
        trained.largest_volume = value<double>("largest_volume");
        trained.closest = values<double>("closest", elements.size() * elements.size());
        if (lines_.count("weight.charges") > 0) {
            charges = values<double>("weight.charges", elements.size());
            charge_width = value<double>("charge_width");
            charge_strength = value<double>("charge_strength");
            lines_.erase("weight.charges");
        }
    }

    template <class T> void read(const std::string& name, T& limit) {
        limit = value<T>("limit." + name);
        if (!(limit > 0)) {
            throw std::invalid_argument("its line limit." + name + " is not positive");
        }
    }

    void read_limits() {
        read("novelty_limit", limits.novelty_limit);
        read("novelty_steps", limits.novelty_steps);
        read("settled_steps", limits.settled_steps);
        read("first_steps", limits.first_steps);
        read("atom_novelty_limit", limits.atom_novelty_limit);
        read("few_atoms", limits.few_atoms);
        read("widest_ratio", limits.widest_ratio);
        read("lasting_steps", limits.lasting_steps);
        read("range_stride", limits.range_stride);
        read("temperature_margin", limits.temperature_margin);
        read("temperature_deviations", limits.temperature_deviations);
        read("volume_margin", limits.volume_margin);
        read("distance_share", limits.distance_share);
        read("collapse_share", limits.collapse_share);
        read("vacuum", limits.vacuum);
        read("first_wait", limits.first_wait);
        read("first_failures", limits.first_failures);
        read("heating_factor", limits.heating_factor);
        read("heating_deviations", limits.heating_deviations);
        read("hottest_unknown", limits.hottest_unknown);
        read("heating_steps", limits.heating_steps);
        read("volume_factor", limits.volume_factor);
        read("volume_factor_unknown", limits.volume_factor_unknown);
        read("gas_deviations", limits.gas_deviations);
        read("mass_tolerance", limits.mass_tolerance);
        read("timestep_tolerance", limits.timestep_tolerance);
    }

    void create() {
        const SymArchitecture architecture{
            numbers.data(),           masses.data(),
            timestep * SYM_FS,        int32_t(numbers.size()),
            value<int32_t>("radial"), value<int32_t>("width"),
            value<int32_t>("layers"), value<int32_t>("gradient_corrector"),
            value<int32_t>("kind")};
        const std::string prefix = "weight.";
        std::map<std::string, std::vector<float>> arrays;
        std::vector<SymWeight> weights;
        for (const auto& [key, line] : lines_) {
            if (key.rfind(prefix, 0) == 0) {
                const std::vector<float>& array = arrays[key] = values<float>(key, 0);
                weights.push_back(
                    {key.c_str() + prefix.size(), array.data(), int64_t(array.size())});
            }
        }
        SymModel* model = nullptr;
        if (sym_create(&architecture, weights.data(), int32_t(weights.size()), &model) != SYM_OK) {
            throw std::invalid_argument(sym_last_error());
        }
        model_.reset(model);
        lines_.clear();
    }

    std::map<std::string, std::string> lines_;
    std::unique_ptr<SymModel, void (*)(SymModel*)> model_{nullptr, sym_destroy};
};

}  // namespace symplectic
