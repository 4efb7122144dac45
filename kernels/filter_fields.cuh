// What a kernel's argument has beside its usual fields if its paths are particles. gpusim/_filtering.py explains them.
struct FilterFields {
    const int* report_stops;
    const int* weighed_starts;  // by block: the columns of the outputs that add up to its log-weight
    const int* weighed;
    const int* moved_starts;  // by block: the rows that are inherited. A real one goes by its complement.
    const int* moved;
    const int* shown;  // the columns to take statistics of, and their blocks
    const int* shown_blocks;
    const int* traced;         // by filter: the final particle whose history is wanted
    const int* column_blocks;  // of all the outputs
    double* histories;         // [slot][column][filter]
    int* cursors;      // by filter: the report that it is heading for
    int* ancestors;    // [slot][block][lane]
    double* records;   // [report - first_report][filter][tile][record]
    double* running;   // [block][lane]: the weights, and then their running sums within a tile
    double* relative;  // [block][lane]: the weights
    double* spare;     // [moved row][lane]
    int particles;
    int seats;  // a filter's lanes in memory: its particles, and then any spare ones that fill a warp
    int blocks;
    int shown_count;
    int kept_slots;
    int first_report;
    int end_report;
    int tile;  // the particles that one block of threads weighs
    int tiles;
    int phase;
};
