// What `plugin load` calls. lammps/build.py defines the macros that start with SYM_.
#include "abort.hpp"
#include "fix_symplectic.hpp"
#include "library.h"

namespace {

using namespace LAMMPS_NS;

// The layout of lammpsplugin_t, whose header pip's LAMMPS lacks.
struct Registration {
    const char *version, *style, *name, *description, *author;
    void* (*create)(void* lammps, int count, char** words);
    void* handle;
};

void* create(void* lammps, int count, char** words) {
    Fix* fix = new symplectic::FixSymplectic(static_cast<LAMMPS*>(lammps), count, words);
    return fix;
}

// The classes of another LAMMPS may have another layout, so only its C interface is asked.
std::string misfit(void* lammps) {
    const std::string version = std::to_string(lammps_version(lammps));
    if (version != SYM_LAMMPS_VERSION) {
        return std::string("was built for LAMMPS ") + SYM_LAMMPS_VERSION + ", but this is " +
               version +
               "; build it again with `i-pi-symplectic lammps build`, and give --lammps the "
               "sources of this one";
    }
#ifdef MPI_STUBS
    constexpr int communicator_size = 0;
#else
    constexpr int communicator_size = sizeof(MPI_Comm);
#endif
    if (lammps_config_has_mpi_support() != communicator_size) {
        return "was built for another MPI than this LAMMPS has; build it again, with CXX set to "
               "its MPI compiler, or for a serial one with CXX=c++ CXXFLAGS=-I/path/to/src/STUBS";
    }
    if (lammps_extract_setting(lammps, "tagint") != sizeof(tagint)) {
        return "was built for atom IDs of another size; build it again, with "
               "CXXFLAGS=-DLAMMPS_BIGBIG if and only if LAMMPS has that flag";
    }
    return "";
}

bool has_the_instructions() {
#ifdef __x86_64__
    // Not sym_processor(), which is itself compiled with them.
    const bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
    return SYM_PROCESSOR_BITS == 0 ||
           (avx2 && (SYM_PROCESSOR_BITS == SYM_AVX2 || __builtin_cpu_supports("avx512f")));
#else
    return true;
#endif
}

}  // namespace

extern "C" SYM_EXPORT void lammpsplugin_init(void* lammps, void* handle, void* add) {
    Error* error = static_cast<LAMMPS*>(lammps)->error;
    if (const std::string reason = misfit(lammps); !reason.empty()) {
        error->all(FLERR, "The plugin for fix symplectic " + reason);
    }
    if (!has_the_instructions()) {
        symplectic::abort_all_ranks(
            *error, FLERR,
            "This processor lacks the vector instructions of the plugin for fix symplectic; "
            "run `i-pi-symplectic lammps build` on this node, or give it --instructions");
    }
    Registration plugin{static_cast<LAMMPS*>(lammps)->version,
                        "fix",
                        "symplectic",
                        "fix symplectic of ipi-symplectic",
                        "the ipi-symplectic developers",
                        create,
                        handle};
    reinterpret_cast<void (*)(Registration*, void*)>(add)(&plugin, lammps);
}
