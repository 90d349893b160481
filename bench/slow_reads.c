/* An nbdkit plugin that serves $IMG read-only and delays each read by $DELAY_NS.
 * The delay filter of the nbdkit that distributions ship counts in whole milliseconds. */

#define NBDKIT_API_VERSION 2
#define THREAD_MODEL NBDKIT_THREAD_MODEL_PARALLEL
#include <fcntl.h>
#include <nbdkit-plugin.h>
#include <stdlib.h>
#include <sys/prctl.h>
#include <time.h>
#include <unistd.h>

static int image;
static struct timespec delay;

static int get_ready(void) {
    const char *path = getenv("IMG"), *nanoseconds = getenv("DELAY_NS");
    if (!path || !nanoseconds || (image = open(path, O_RDONLY)) < 0) {
        nbdkit_error("IMG must name a readable file, and DELAY_NS must be set");
        return -1;
    }
    delay.tv_nsec = atol(nanoseconds);
    /* By default a sleep may last 50 microseconds longer. New threads inherit this setting. */
    return prctl(PR_SET_TIMERSLACK, 1UL);
}

static void *open_export(int readonly) { return NBDKIT_HANDLE_NOT_NEEDED; }

static int64_t get_size(void *handle) { return lseek(image, 0, SEEK_END); }

static int read_late(void *handle, void *buffer, uint32_t count, uint64_t offset, uint32_t flags) {
    nanosleep(&delay, NULL);
    return pread(image, buffer, count, offset) == (ssize_t)count ? 0 : -1;
}

static struct nbdkit_plugin plugin = {
    .name = "slow-reads",
    .get_ready = get_ready,
    .open = open_export,
    .get_size = get_size,
    .pread = read_late,
};
NBDKIT_REGISTER_PLUGIN(plugin)
