/* A PMPI interposer, which knows nothing of the program. It writes a line "KIND PEER TAG BYTES" to calls-RANK for
 * each message: KIND is "neighbor" for those of a neighbourhood collective, "send", or a job-wide call's name. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <mpi.h>
#include <stdio.h>

struct message { MPI_Comm comm; int to, tag; long bytes; };
enum { NEIGHBORS = -100 };

static struct { MPI_Request request; struct message message; } persistent[1024];
static int persistent_count;

static void note(const char *kind, int peer, int tag, long bytes) {
    static FILE *file;
    if (!file) {
        char name[32];
        int rank;
        PMPI_Comm_rank(MPI_COMM_WORLD, &rank);
        snprintf(name, sizeof name, "calls-%d", rank);
        file = fopen(name, "w");
    }
    fprintf(file, "%s %d %d %ld\n", kind, peer, tag, bytes);
}

static struct message message(MPI_Comm comm, int to, int tag, long count, MPI_Datatype type) {
    int size;
    PMPI_Type_size(type, &size);
    return (struct message){comm, to, tag, count * size};
}

static void sent(struct message m) {
    int in, out, weighted, peers[2][256], weights[256];
    if (m.to != NEIGHBORS) return note("send", m.to, m.tag, m.bytes);
    PMPI_Dist_graph_neighbors_count(m.comm, &in, &out, &weighted);
    PMPI_Dist_graph_neighbors(m.comm, in, peers[0], weights, out, peers[1], weights);
    for (int k = 0; k < out; k++) note("neighbor", peers[1][k], 0, m.bytes);
}

static int remember(int code, MPI_Request *request, struct message m) {
    int k = 0;
    while (k < persistent_count && persistent[k].request != *request) k++;
    persistent_count += k == persistent_count;
    persistent[k].request = *request;
    persistent[k].message = m;
    return code;
}

#define BUFFERS(N) const void *s, N n, MPI_Datatype t, void *r, N rn, MPI_Datatype rt, MPI_Comm comm
#define SEND(N) const void *s, N n, MPI_Datatype t, int to, int tag, MPI_Comm comm
#define TO_ALL message(comm, NEIGHBORS, 0, n, t)
#define TO_ONE message(comm, to, tag, n, t)
#define COLLECTIVE(NAME, N) int NAME(BUFFERS(N)) { sent(TO_ALL); return P##NAME(s, n, t, r, rn, rt, comm); }
#define COLLECTIVE_INIT(NAME, N) \
    int NAME(BUFFERS(N), MPI_Info info, MPI_Request *request) { \
        return remember(P##NAME(s, n, t, r, rn, rt, comm, info, request), request, TO_ALL); }
#define SENDS(C, N) \
    int MPI_Send##C(SEND(N)) { sent(TO_ONE); return PMPI_Send##C(s, n, t, to, tag, comm); } \
    int MPI_Isend##C(SEND(N), MPI_Request *request) { \
        sent(TO_ONE); return PMPI_Isend##C(s, n, t, to, tag, comm, request); } \
    int MPI_Send_init##C(SEND(N), MPI_Request *request) { \
        return remember(PMPI_Send_init##C(s, n, t, to, tag, comm, request), request, TO_ONE); }

COLLECTIVE(MPI_Neighbor_allgather, int)
COLLECTIVE(MPI_Neighbor_alltoall, int)
SENDS(, int)
#if MPI_VERSION >= 4 || OMPI_MAJOR_VERSION >= 5
COLLECTIVE_INIT(MPI_Neighbor_allgather_init, int)
COLLECTIVE_INIT(MPI_Neighbor_alltoall_init, int)
#endif
#if MPI_VERSION >= 4 /* mpi4py prefers the large-count forms. */
COLLECTIVE(MPI_Neighbor_allgather_c, MPI_Count)
COLLECTIVE(MPI_Neighbor_alltoall_c, MPI_Count)
COLLECTIVE_INIT(MPI_Neighbor_allgather_init_c, MPI_Count)
COLLECTIVE_INIT(MPI_Neighbor_alltoall_init_c, MPI_Count)
SENDS(_c, MPI_Count)
#endif

static void started(MPI_Request request) {
    for (int k = 0; k < persistent_count; k++)
        if (persistent[k].request == request) sent(persistent[k].message);
}

int MPI_Start(MPI_Request *request) {
    started(*request);
    return PMPI_Start(request);
}

int MPI_Startall(int count, MPI_Request requests[]) {
    for (int k = 0; k < count; k++) started(requests[k]);
    return PMPI_Startall(count, requests);
}

/* The calls before the communicator exists. BYTES is what this rank receives. */
static long from_others(long count, MPI_Datatype type, MPI_Comm comm, int root) {
    int rank, size;
    PMPI_Comm_rank(comm, &rank);
    PMPI_Comm_size(comm, &size);
    return message(comm, -1, -1, count, type).bytes * (root < 0 ? size - 1 : rank != root);
}

#define OPENING(C, N) \
    int MPI_Bcast##C(void *s, N n, MPI_Datatype t, int root, MPI_Comm comm) { \
        note("Bcast", -1, -1, from_others(n, t, comm, root)); return PMPI_Bcast##C(s, n, t, root, comm); } \
    int MPI_Ibcast##C(void *s, N n, MPI_Datatype t, int root, MPI_Comm comm, MPI_Request *request) { \
        note("Ibcast", -1, -1, from_others(n, t, comm, root)); \
        return PMPI_Ibcast##C(s, n, t, root, comm, request); } \
    int MPI_Iallgather##C(BUFFERS(N), MPI_Request *request) { \
        note("Iallgather", -1, -1, from_others(rn, rt, comm, -1)); \
        return PMPI_Iallgather##C(s, n, t, r, rn, rt, comm, request); }

OPENING(, int)
#if MPI_VERSION >= 4
OPENING(_c, MPI_Count)
#endif

/* Only the names of these matter. None has more than ten arguments, and each of those fits a word. */
#define WORDS long a, long b, long c, long d, long e, long f, long g, long h, long i, long j
#define NAMED(NAME) \
    int named_##NAME(WORDS) __asm__("MPI_" #NAME); \
    int named_##NAME(WORDS) { \
        note(#NAME, -1, -1, 0); \
        return ((int (*)(WORDS))dlsym(RTLD_NEXT, "PMPI_" #NAME))(a, b, c, d, e, f, g, h, i, j); }
#define FORMS(NAME, INAME) NAMED(NAME) NAMED(NAME##_c) NAMED(INAME) NAMED(INAME##_c)

FORMS(Reduce, Ireduce) FORMS(Allreduce, Iallreduce) FORMS(Scan, Iscan) FORMS(Exscan, Iexscan)
FORMS(Gather, Igather) FORMS(Gatherv, Igatherv) NAMED(Allgather) NAMED(Allgather_c) FORMS(Allgatherv, Iallgatherv)
FORMS(Scatter, Iscatter) FORMS(Scatterv, Iscatterv) FORMS(Alltoall, Ialltoall) FORMS(Alltoallv, Ialltoallv)
NAMED(Barrier) NAMED(Ibarrier) NAMED(Comm_dup) NAMED(Comm_idup) NAMED(Comm_split) NAMED(Comm_split_type)
NAMED(Comm_create) NAMED(Dist_graph_create) NAMED(Dist_graph_create_adjacent)
