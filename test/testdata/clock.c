/* Preloaded into a server, this adds to its wall clock the number of seconds
 * that is in the first eight bytes of the file $CLOCK_SHIFT. */
#define _GNU_SOURCE
#include <fcntl.h>
#include <stdint.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/time.h>
#include <time.h>

static int64_t none;
static volatile int64_t *shift = &none;

__attribute__((constructor)) static void map(void) {
    const char *path = getenv("CLOCK_SHIFT");
    void *mapped = mmap(NULL, sizeof *shift, PROT_READ, MAP_SHARED, path ? open(path, O_RDONLY) : -1, 0);
    if (mapped != MAP_FAILED) shift = mapped;
}

int gettimeofday(struct timeval *restrict tv, void *restrict zone) {
    struct timespec now;
    (void)zone;
    clock_gettime(CLOCK_REALTIME, &now);
    tv->tv_sec = now.tv_sec + *shift;
    tv->tv_usec = now.tv_nsec / 1000;
    return 0;
}
