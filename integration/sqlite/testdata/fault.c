// Preloaded into SQLite, this injects one fault at an exact step of a commit, once the
// file that FAULT_ARMED names exists. FAULT is one of:
//
//   kill-after-wal-sync          die once the WAL's sync has returned
//   fail-after-wal-sync          report that sync as failed
//   kill-before-journal-unlink   die in place of unlinking a journal
#define _GNU_SOURCE
#include <errno.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <fcntl.h>
#include <unistd.h>

static int fires(const char *fault, const char *path, const char *suffix) {
	size_t n = strlen(path), m = strlen(suffix);
	return strcmp(getenv("FAULT"), fault) == 0 && n >= m && strcmp(path + n - m, suffix) == 0 &&
		unlinkat(AT_FDCWD, getenv("FAULT_ARMED"), 0) == 0;
}

int fdatasync(int fd) {
	char link[64], path[4096] = {0};
	snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
	if (syscall(SYS_fdatasync, fd) != 0 || readlink(link, path, sizeof path - 1) < 0) return -1;
	if (fires("kill-after-wal-sync", path, "-wal")) raise(SIGKILL);
	if (fires("fail-after-wal-sync", path, "-wal")) {
		errno = EIO;
		return -1;
	}
	return 0;
}

int fsync(int fd) { return fdatasync(fd); }

int unlink(const char *path) {
	if (fires("kill-before-journal-unlink", path, "-journal")) raise(SIGKILL);
	return unlinkat(AT_FDCWD, path, 0);
}
