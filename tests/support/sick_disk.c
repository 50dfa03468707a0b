/* One FUSE file over a backing file. Knobs in a shared file make it slow, hang or fail.
 *
 * usage: sick_disk BACKING KNOBS MOUNT_POINT
 * The knobs count only while standard input is open, so a test that is killed leaves nothing hung.
 */
#define FUSE_USE_VERSION 31
#include <errno.h>
#include <fcntl.h>
#include <fuse.h>
#include <poll.h>
#include <stdint.h>
#include <sys/mman.h>
#include <unistd.h>

#define HANG_POLL_US 5000
#define HANG_POLLS_MAX 24000 /* two minutes, in case the test itself is stuck on the disk */

/* In the order of `SickDisk._fields_`. */
static struct {
    _Atomic int64_t read_errno, write_errno, hang, delay_us, bad_start, bad_end;
    _Atomic int64_t reads, writes, flushes, failed, held;
} *knobs;
static int backing;

static int test_is_gone(void)
{
    return poll(&(struct pollfd){.fd = STDIN_FILENO, .events = POLLIN}, 1, 0) > 0;
}

static void wait_turn(void)
{
    if (knobs->hang) {
        knobs->held++;
        for (int polls = 0; knobs->hang; polls++) {
            usleep(HANG_POLL_US);
            if (polls == HANG_POLLS_MAX || test_is_gone())
                knobs->hang = 0;
        }
        knobs->held--;
    }
    if (knobs->delay_us && !test_is_gone())
        usleep(knobs->delay_us);
}

static int refuse(int number)
{
    knobs->failed++;
    return -number;
}

static int on_getattr(const char *path, struct stat *status, struct fuse_file_info *file)
{
    return fstat(backing, status) ? -errno : 0;
}

static int on_open(const char *path, struct fuse_file_info *file)
{
    wait_turn();
    file->direct_io = 1; /* no cache may lie between the loop device and the knobs */
    return 0;
}

static int on_read(const char *path, char *into, size_t length, off_t at, struct fuse_file_info *f)
{
    wait_turn();
    knobs->reads++;
    if (knobs->read_errno)
        return refuse(knobs->read_errno);
    if (at < knobs->bad_end && at + (off_t)length > knobs->bad_start)
        return refuse(EIO);
    ssize_t count = pread(backing, into, length, at);
    return count < 0 ? -errno : count;
}

static int on_write(const char *path, const char *data, size_t length, off_t at,
                    struct fuse_file_info *file)
{
    off_t end = at + (off_t)length;

    wait_turn();
    knobs->writes++;
    if (knobs->write_errno)
        return refuse(knobs->write_errno);
    /* As on a real disk, writing a bad sector mends it. */
    if (at <= knobs->bad_start && end > knobs->bad_start)
        knobs->bad_start = end;
    else if (at < knobs->bad_end && end >= knobs->bad_end)
        knobs->bad_end = at;
    if (knobs->bad_end && knobs->bad_start >= knobs->bad_end)
        knobs->bad_start = knobs->bad_end = 0;
    ssize_t count = pwrite(backing, data, length, at);
    return count < 0 ? -errno : count;
}

static int on_fsync(const char *path, int data_only, struct fuse_file_info *file)
{
    wait_turn();
    knobs->flushes++;
    return 0;
}

int main(int argc, char **argv)
{
    static const struct fuse_operations operations = {
        .getattr = on_getattr, .open = on_open, .read = on_read, .write = on_write, .fsync = on_fsync};

    if (argc != 4)
        return 2;
    backing = open(argv[1], O_RDWR);
    knobs = mmap(0, sizeof *knobs, PROT_READ | PROT_WRITE, MAP_SHARED, open(argv[2], O_RDWR), 0);
    if (backing < 0 || knobs == MAP_FAILED)
        return 1;
    char *arguments[] = {argv[0], "-f", "-o", "allow_other", argv[3], 0};
    return fuse_main(5, arguments, &operations, 0);
}
