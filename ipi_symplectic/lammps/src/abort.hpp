// Ending all ranks for an error that only some of them know of.
#pragma once

#include <chrono>
#include <string>
#include <thread>

#include "error.h"

namespace symplectic {

// LAMMPS prints the message and throws, and MPI_Abort follows at once. mpirun may then drop output
// that it has not yet passed on, so the abort is held back for a moment.
[[noreturn]] inline void abort_all_ranks(LAMMPS_NS::Error& error, const std::string& file, int line,
                                         const std::string& message) {
    try {
        error.one(file, line, LAMMPS_NS::Error::NOLASTLINE, message);
    } catch (...) {
        std::this_thread::sleep_for(std::chrono::seconds(1));
        throw;
    }
}

}  // namespace symplectic
