/* Long steps of an aluminium crystal from C, through symplectic.h alone.
 *
 *     i-pi-symplectic export al-emt-30fs-explicit --format lammps -o al.txt
 *     cc from_c.c $(python -m ipi_symplectic.models.native) -lm -o from_c
 *     ./from_c al.txt 100
 *
 * It prints the temperature after each step. Each line of the model's file is a key and its values.
 */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <symplectic.h>

enum { CELLS = 4, ATOMS = 4 * CELLS * CELLS * CELLS, ALUMINIUM = 13, MOST_WEIGHTS = 256 };
static const double LATTICE = 4.05;             /* in Å */
static const double KB = 8.617330337217213e-05; /* in eV/K */
static const double FS = 0.09822694788464063;   /* one femtosecond in Å·√(u/eV) */

static void require(int holds, const char* complaint) {
    if (!holds) {
        fprintf(stderr, "error: %s\n", complaint);
        exit(1);
    }
}

static char* read_text(const char* path) {
    FILE* file = fopen(path, "rb");
    require(file != NULL && fseek(file, 0, SEEK_END) == 0, "cannot open the model's file");
    const long size = ftell(file);
    char* text = size > 0 ? calloc((size_t)size + 1, 1) : NULL;
    rewind(file);
    require(text != NULL && fread(text, size, 1, file) == 1, "cannot read the model's file");
    fclose(file);
    return text;
}

/* The first value after a key, which is given as "\nkey ". */
static double value(const char* text, const char* key) {
    const char* line = strstr(text, key);
    require(line != NULL, "the file is not from `i-pi-symplectic export --format lammps`");
    return strtod(line + strlen(key), NULL);
}

/* This cuts the text into pieces. */
static struct SymModel* create_model(char* text) {
    const int32_t number = ALUMINIUM;
    require(strstr(text, "\nelements Al\n") != NULL, "the file must hold a model of aluminium");
    const double mass = value(text, "\nmasses ");
    const struct SymArchitecture architecture = {
        .numbers = &number,
        .masses = &mass,
        .timestep = value(text, "\ntimestep ") * FS,
        .species = 1,
        .radial = (int32_t)value(text, "\nradial "),
        .width = (int32_t)value(text, "\nwidth "),
        .layers = (int32_t)value(text, "\nlayers "),
        .gradient_corrector = (int32_t)value(text, "\ngradient_corrector "),
        .kind = (int32_t)value(text, "\nkind ")};

    struct SymWeight weights[MOST_WEIGHTS];
    int32_t count = 0;
    float *values = malloc(strlen(text) * sizeof(float)), *next = values;
    require(values != NULL, "out of memory");
    for (char* line = strtok(text, "\n"); line != NULL; line = strtok(NULL, "\n")) {
        char *rest = strchr(line, ' '), *end = NULL;
        if (rest != NULL && strncmp(line, "weight.", strlen("weight.")) == 0) {
            require(count < MOST_WEIGHTS, "the model has too many weights");
            *rest++ = '\0';
            const float* first = next;
            for (; *next = strtof(rest, &end), end != rest; rest = end) {
                ++next;
            }
            weights[count++] = (struct SymWeight){line + strlen("weight."), first, next - first};
        }
    }
    struct SymModel* model = NULL;
    require(sym_create(&architecture, weights, count, &model) == SYM_OK, sym_last_error());
    free(values); /* the model has its own copy */
    return model;
}

int main(int count, char** words) {
    require(count == 3, "usage: from_c MODEL STEPS");
    require(sym_interface_version() == SYM_INTERFACE_VERSION, "compile this program again");
    char* text = read_text(words[1]);
    const double timestep = value(text, "\ntimestep "), mass = value(text, "\nmasses ");
    struct SymModel* model = create_model(text);
    free(text);

    static int64_t numbers[ATOMS];
    static double masses[ATOMS], q[3 * ATOMS], p[3 * ATOMS], change[6 * ATOMS], guess[6 * ATOMS];
    for (int atom = 0; atom < ATOMS; ++atom) {
        const int site = atom % 4, box = atom / 4;
        const int corner[3] = {box / (CELLS * CELLS), box / CELLS % CELLS, box % CELLS};
        numbers[atom] = ALUMINIUM;
        masses[atom] = mass;
        for (int axis = 0; axis < 3; ++axis) {
            const int k = 3 * atom + axis;
            q[k] = LATTICE * (corner[axis] + (site != 0 && site != axis + 1 ? 0.5 : 0));
            /* These stand in for random momenta of 800 K, half of which the crystal takes up. */
            p[k] = sqrt(2 * mass * KB * 800) * sin(k * k);
        }
    }

    const double cell[9] = {[0] = CELLS * LATTICE, [4] = CELLS * LATTICE, [8] = CELLS * LATTICE};
    const struct SymSystem system = {ATOMS, numbers, masses, cell, q, p, NULL, NULL, NULL};
    const struct SymSettings settings = {.timestep = timestep * FS,
                                         .energy = KB * 300,
                                         .tolerance = 3e-4,
                                         .max_iterations = 50,
                                         .iterations = -1,
                                         .solver = SYM_PRECONDITIONED,
                                         .threads = 2};
    double closest = 0;
    struct SymResult result = {.change = change, .guess = guess, .closest = &closest};
    for (int step = 1; step <= atoi(words[2]); ++step) {
        require(sym_step(model, model, &system, &settings, &result) == SYM_OK, sym_last_error());
        require(result.status == SYM_SOLVED, "the step failed");
        double squares = 0;
        for (int k = 0; k < 3 * ATOMS; ++k) {
            q[k] += change[k];
            p[k] += change[3 * ATOMS + k];
            squares += p[k] * p[k];
        }
        printf("%8.1f fs %10.4f K\n", step * timestep, squares / (3 * ATOMS * mass * KB));
    }
    sym_destroy(model);
    return 0;
}
