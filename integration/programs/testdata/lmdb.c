// lmdb FILE FLAGS ROUND: writes 20 transactions to an LMDB file. FLAGS is "plain" or "writemap".
#include <lmdb.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define TRY(call) do { int rc = (call); if (rc) { fprintf(stderr, "%s: %s\n", #call, mdb_strerror(rc)); exit(1); } } while (0)

int main(int argc, char **argv) {
	if (argc != 4) return 2;
	MDB_env *env;
	TRY(mdb_env_create(&env));
	TRY(mdb_env_set_mapsize(env, 64 << 20));
	TRY(mdb_env_open(env, argv[1], MDB_NOSUBDIR | (strcmp(argv[2], "writemap") ? 0 : MDB_WRITEMAP), 0644));
	for (int t = 0; t < 20; t++) {
		MDB_txn *txn;
		MDB_dbi dbi;
		TRY(mdb_txn_begin(env, NULL, 0, &txn));
		TRY(mdb_dbi_open(txn, NULL, 0, &dbi));
		for (int i = 0; i < 30; i++) {
			char name[64], body[6000];
			MDB_val key = {snprintf(name, sizeof name, "%d-%s-%d", i, argv[3], t % 15), name};
			MDB_val value = {1 + rand() % sizeof body, memset(body, 'a' + rand() % 26, sizeof body)};
			TRY(mdb_put(txn, dbi, &key, &value, 0));
		}
		TRY(mdb_txn_commit(txn));
	}
	mdb_env_close(env);
	return 0;
}
