// waiter FILE CALL makes one call that may wait for the remote. It handles
// SIGTERM, and does not repeat a call that fails with EINTR.
#define _GNU_SOURCE
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

enum { PAGE = 4096 };

static _Alignas(PAGE) char buf[PAGE];

static void ignore(int sig) { (void)sig; }

// Each call has pages of its own, so that none waits behind another in the kernel.
static long call(int fd, const char *name) {
	if (!strcmp(name, "fsync"))
		return pwrite(fd, "x", 1, 0) < 0 ? -1 : fsync(fd);
	if (!strcmp(name, "write"))
		return pwrite(fd, memset(buf, 'w', PAGE), PAGE, 10 * PAGE + 1);
	if (!strcmp(name, "truncate"))
		return ftruncate(fd, 20 * PAGE + 1);
	if (!strcmp(name, "punch"))
		return fallocate(fd, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, 30 * PAGE + 1, PAGE);
	if (!strcmp(name, "direct"))
		return fcntl(fd, F_SETFL, O_DIRECT) < 0 ? -1 : pread(fd, buf, PAGE, 40 * PAGE);
	if (!strcmp(name, "read"))
		return pread(fd, buf, PAGE, 100 * PAGE);

	volatile char *map = mmap(NULL, 512 * PAGE, PROT_READ, MAP_SHARED, fd, 0);
	if (!strcmp(name, "mapped-write")) // when its input has a line
		return map[0] == 'w' || write(1, "mapped\n", 7) < 0 || read(0, buf, 1) < 0 ? -1 : pwrite(fd, memset(buf, 'w', PAGE), PAGE, 0);
	if (!strcmp(name, "fault"))
		return map[300 * PAGE] & 0;
	madvise((void *)map, 512 * PAGE, MADV_RANDOM); // the kernel then reads with no read-ahead
	return map[500 * PAGE] & 0;
}

int main(int argc, char **argv) {
	sigaction(SIGTERM, &(struct sigaction){.sa_handler = ignore}, NULL);
	int fd = argc == 3 ? open(argv[1], O_RDWR) : -1;
	if (fd < 0 || write(1, "calling\n", 8) < 0 || call(fd, argv[2]) < 0) {
		perror("waiter");
		return 1;
	}
	return 0;
}
