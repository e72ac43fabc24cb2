// One SQLite connection that can stop at an exact step of its I/O.
//
//   connection FILE sync|nosync      with nosync a sync is a step, but does nothing
//
// It answers each line of stdin with one line, until stdin ends:
//
//   WAIT PAUSE COUNTED COMMAND   →   STATUS TRACE WAITED OPEN TEXT
//
// WAIT     1 to wait for locks, 0 to fail at once
// PAUSE    the step at which to answer "paused", and wait for a line; 0 for none
// COUNTED  which steps count: "all", or "commit" for those that may decide a commit
// COMMAND  SQL, or one of the dot commands in run_command()
// STATUS   ok, error, paused or crashed
// TRACE    a hash of the command's writes, syncs, truncations and unlinks; 0 if it made none
// WAITED   1 if it met a lock
// OPEN     1 if a transaction is open
#define _GNU_SOURCE
#include <fcntl.h>
#include <signal.h>
#include <sqlite3.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

static sqlite3 *db;
static int syncs, wait_for_locks, pause_at, commit_points_only, waited;
static uint64_t trace;
static char text[400];

static uint64_t mix(uint64_t hash, uint64_t value) {
	hash = (hash ^ value) * 0x9e3779b97f4a7c15 + 1;
	return hash ^ hash >> 29;
}

static void answer(const char *status) {
	for (char *c = text; *c; c++)
		if (*c == '\n') *c = ' ';
	printf("%s %lx %d %d %s\n", status, trace, waited, db && !sqlite3_get_autocommit(db), text);
	fflush(stdout);
}

static void step(int commit_point, uint64_t what) {
	trace = mix(trace, what);
	if (commit_points_only && !commit_point) return;
	if (pause_at == 0 || --pause_at > 0) return;
	answer("paused");
	char line[16];
	if (!fgets(line, sizeof line, stdin)) _exit(1);
}

// These functions override the C library's for SQLite. An I/O call that may decide a
// commit counts as two steps: one before it and one after it.

ssize_t pwrite64(int fd, const void *data, size_t n, off64_t offset) {
	int header = offset == 0;
	step(header, mix(n, offset));
	ssize_t written = syscall(SYS_pwrite64, fd, data, n, offset);
	if (header && written >= 0) step(1, 'w');
	return written;
}

static int after_commit_point(int result) {
	if (result == 0) step(1, 'a');
	return result;
}

int ftruncate64(int fd, off64_t length) {
	step(1, mix('t', length));
	return after_commit_point(syscall(SYS_ftruncate, fd, length));
}

int fdatasync(int fd) {
	step(1, 's');
	return after_commit_point(syncs ? syscall(SYS_fdatasync, fd) : 0);
}

int unlink(const char *path) {
	step(1, 'u');
	return after_commit_point(unlinkat(AT_FDCWD, path, 0));
}

// A mapping of a mount that has ended raises SIGBUS.
static void crashed(int signal) {
	static const char line[] = "crashed 0 0 0 \n";
	_exit(write(STDOUT_FILENO, line, sizeof line - 1) < 0);
}

static int busy(void *unused, int tries) {
	waited = 1;
	if (!wait_for_locks || tries > 30000) return 0;
	usleep(1000);
	return 1;
}

// noise(SEED, N) is N bytes that depend on SEED alone.
static void noise(sqlite3_context *context, int argc, sqlite3_value **argv) {
	uint64_t hash = sqlite3_value_int64(argv[0]);
	int n = sqlite3_value_int(argv[1]);
	unsigned char *bytes = malloc(n + 1);
	for (int i = 0; i < n; i++) {
		hash = mix(hash, i);
		bytes[i] = hash;
	}
	sqlite3_result_blob(context, bytes, n, free);
}

static int keep_row(void *unused, int columns, char **values, char **names) {
	for (int i = 0; i < columns; i++) {
		size_t used = strlen(text);
		snprintf(text + used, sizeof text - used, "%s%s", used ? "|" : "", values[i] ? values[i] : "");
	}
	return 0;
}

static int hash_rows(sqlite3 *from, const char *query, uint64_t *hash) {
	sqlite3_stmt *rows;
	int code = sqlite3_prepare_v2(from, query, -1, &rows, NULL);
	if (code != SQLITE_OK) return code;
	while (sqlite3_step(rows) == SQLITE_ROW) {
		for (int i = 0; i < sqlite3_column_count(rows); i++) {
			const unsigned char *bytes = sqlite3_column_blob(rows, i);
			int n = sqlite3_column_bytes(rows, i);
			*hash = mix(*hash, n);
			for (int j = 0; j < n; j++) *hash = mix(*hash, bytes[j]);
		}
	}
	return sqlite3_finalize(rows);
}

// state gives a hash of the database's content, or says what is wrong with it.
static int state(sqlite3 *of) {
	int code = sqlite3_exec(of, "pragma integrity_check(1)", keep_row, NULL, NULL);
	if (code != SQLITE_OK) return code;
	if (strcmp(text, "ok") != 0) return SQLITE_CORRUPT;
	uint64_t hash = 0;
	code = hash_rows(of, "select sql from sqlite_schema order by name", &hash);
	if (code == SQLITE_OK && hash != 0) code = hash_rows(of, "select * from t order by id", &hash);
	snprintf(text, sizeof text, "%016lx", hash);
	return code;
}

static int copy(sqlite3 *to, sqlite3 *from) {
	sqlite3_backup *backup = sqlite3_backup_init(to, "main", from, "main");
	if (!backup) return sqlite3_errcode(to);
	int code = sqlite3_backup_step(backup, -1);
	sqlite3_backup_finish(backup);
	return code == SQLITE_DONE ? SQLITE_OK : code;
}

// with_file runs a command whose argument is another database.
static int with_file(const char *verb, const char *path) {
	sqlite3 *other;
	int code = sqlite3_open(path, &other);
	if (code == SQLITE_OK) code = sqlite3_exec(other, "pragma synchronous = off", NULL, NULL, NULL);
	if (code == SQLITE_OK && strcmp(verb, "backup") == 0) code = copy(other, db);
	if (code == SQLITE_OK && strcmp(verb, "restore") == 0) code = copy(db, other);
	if (code == SQLITE_OK && strcmp(verb, "inspect") == 0) code = state(other);
	sqlite3_close(other);
	return code;
}

static int run_command(const char *command) {
	char verb[16], path[400];
	int number;
	if (strcmp(command, ".state") == 0) return state(db);
	if (strcmp(command, ".writes") == 0) {
		strcpy(text, sqlite3_txn_state(db, "main") == SQLITE_TXN_WRITE ? "1" : "0");
		return SQLITE_OK;
	}
	if (strcmp(command, ".close") == 0) {
		sqlite3 *closing = db;
		db = NULL;
		return sqlite3_close(closing);
	}
	if (sscanf(command, ".chunk %d", &number) == 1)
		return sqlite3_file_control(db, "main", SQLITE_FCNTL_CHUNK_SIZE, &number);
	if (sscanf(command, ".keepwal %d", &number) == 1)
		return sqlite3_file_control(db, "main", SQLITE_FCNTL_PERSIST_WAL, &number);
	if (sscanf(command, ".%15s %399[^\n]", verb, path) == 2) return with_file(verb, path);
	return sqlite3_exec(db, command, keep_row, NULL, NULL);
}

int main(int argc, char **argv) {
	if (argc != 3 || sqlite3_open(argv[1], &db) != SQLITE_OK) return 2;
	syncs = strcmp(argv[2], "sync") == 0;
	signal(SIGBUS, crashed);
	sqlite3_busy_handler(db, busy, NULL);
	sqlite3_create_function(db, "noise", 2, SQLITE_UTF8, NULL, noise, NULL, NULL);
	answer("ok");
	char line[2000], counted[8], command[2000];
	while (fgets(line, sizeof line, stdin)) {
		if (sscanf(line, "%d %d %7s %1999[^\n]", &wait_for_locks, &pause_at, counted, command) != 4) return 2;
		commit_points_only = strcmp(counted, "commit") == 0;
		trace = 0;
		waited = 0;
		text[0] = 0;
		int code = run_command(command);
		if (code != SQLITE_OK) {
			size_t used = strlen(text);
			snprintf(text + used, sizeof text - used, "(%s)", sqlite3_errstr(code));
		}
		answer(code == SQLITE_OK ? "ok" : "error");
	}
	return 0;
}
