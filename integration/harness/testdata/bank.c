// A bank on SQLite, whose transfers keep its total. Any error ends it with 1.
//
//   bank write FILE SQL SEED   for each number N on stdin, makes N transfers and
//                              prints "done"; prints "ack STEP" after each commit
//   bank read FILE SQL         audits until stdin ends; prints "saw STEP" at each change
//
// SQL runs once on the new connection.
#include <poll.h>
#include <sqlite3.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum { ACCOUNTS = 200, TOTAL = ACCOUNTS * 1000 };

static sqlite3 *db;

static void fail(const char *what, const char *why) {
	printf("FAILED: %s: %s (%d)\n", what, why, sqlite3_extended_errcode(db));
	exit(1);
}

static void run(const char *sql) {
	if (sqlite3_exec(db, sql, NULL, NULL, NULL) != SQLITE_OK) fail(sql, sqlite3_errmsg(db));
}

static long long ask(const char *sql) {
	sqlite3_stmt *stmt;
	if (sqlite3_prepare_v2(db, sql, -1, &stmt, NULL) != SQLITE_OK || sqlite3_step(stmt) != SQLITE_ROW)
		fail(sql, sqlite3_errmsg(db));
	long long answer = sqlite3_column_int64(stmt, 0);
	sqlite3_finalize(stmt);
	return answer;
}

// The seal is a checksum of the accounts, stored with the step. It exposes a mix of
// pages from two commits.
static long long audit(void) {
	long long step = ask("select step from bank");
	if (ask("select sum(balance) from accounts") != TOTAL) fail("audit", "wrong total");
	if (!ask("select seal = (select sum(id * balance) from accounts) from bank")) fail("audit", "wrong seal");
	if (ask("select max(step) from ledger") != step) fail("audit", "the ledger is of another step");
	return step;
}

// Some transfers outgrow SQLite's cache, and some free pages, so that the file spills, grows and shrinks.
static void transfer(void) {
	char sql[1000];
	int amount = 1 + rand() % 100;
	run("begin immediate");
	long long step = audit() + 1;
	snprintf(sql, sizeof sql,
		"update accounts set balance = balance - %d where id = %d;"
		"insert into ledger values(%lld, randomblob(%d));"
		"delete from ledger where step < %lld;"
		"update accounts set balance = balance + %d where id = %d;"
		"update bank set step = %lld, seal = (select sum(id * balance) from accounts);"
		"commit",
		amount, 1 + rand() % ACCOUNTS, step, rand() % 5 ? 100 : 100000, step - rand() % 30,
		amount, 1 + rand() % ACCOUNTS, step);
	run(sql);
	printf("ack %lld\n", step);
}

static void writer(void) {
	for (long n; scanf("%ld", &n) == 1; puts("done"))
		while (n-- > 0) {
			transfer();
			usleep(1000);
		}
}

static void reader(void) {
	struct pollfd input = {.fd = STDIN_FILENO, .events = POLLIN};
	for (long long last = -1; poll(&input, 1, 1) == 0;) {
		run("begin");
		long long step = audit();
		run("commit");
		if (step < last) fail("audit", "a step back in time");
		if (step > last) printf("saw %lld\n", step);
		last = step;
	}
}

int main(int argc, char **argv) {
	if (argc < 4) return 2;
	setvbuf(stdout, NULL, _IOLBF, 0);
	if (sqlite3_open(argv[2], &db) != SQLITE_OK) fail("open", sqlite3_errmsg(db));
	sqlite3_busy_timeout(db, 60000);
	run(argv[3]);
	if (argc > 4) srand(strtoul(argv[4], NULL, 10));
	if (strcmp(argv[1], "write") == 0) writer(); else reader();
	if (sqlite3_close(db) != SQLITE_OK) fail("close", sqlite3_errmsg(db));
	return 0;
}
