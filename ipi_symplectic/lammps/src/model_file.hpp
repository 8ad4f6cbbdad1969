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
    std::vector<std::string> elements;
    std::vector<int32_t> numbers;
    std::vector<double> masses;  // in u
    double timestep = 0;         // in fs
    double cutoff = 0;           // in Å
    bool is_explicit = false;
    bool has_virial = false;
    // What training saw, or 0: the gap, K, Å³ for each atom, and Å for (elements, elements).
    double gap = 0, hottest = 0, smallest_volume = 0;
    std::vector<double> closest;

private:
    static constexpr int VERSION = 1;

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
        elements = values<std::string>("elements", 0);
        numbers = values<int32_t>("numbers", elements.size());
        masses = values<double>("masses", elements.size());
        timestep = value<double>("timestep");
        cutoff = value<double>("cutoff");
        is_explicit = value<int32_t>("kind") == SYM_EXPLICIT;
        has_virial = value<std::string>("virial") == "trained";
        gap = value<double>("gap");
        hottest = value<double>("hottest");
        smallest_volume = value<double>("smallest_volume");
        closest = values<double>("closest", elements.size() * elements.size());
    }

    void create() {
        const SymArchitecture architecture{
            numbers.data(),          int32_t(numbers.size()),  value<int32_t>("radial"),
            value<int32_t>("width"), value<int32_t>("layers"), value<int32_t>("gradient_corrector"),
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
