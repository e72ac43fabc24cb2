package sqlite

import (
	"strings"
	"testing"

	h "graft/integration/harness"
)

// cipher runs sql on an encrypted database. It gives a raw key, to skip the slow key derivation.
func (s fixture) cipher(file, sql string) string {
	s.Helper()
	key := `pragma key = "x'` + strings.Repeat("5e", 32) + `'";`
	return h.Exec(s.T, "sqlcipher", "-batch", "-bail", "-init", "/dev/null", file, key+sql)
}

// An encrypted file has no header that identifies it as a SQLite database.
func TestEncryptedDatabaseIsNotMerged(t *testing.T) {
	eachVariant(t, deleteAndWAL, [][]string{{"stay", "remount", "crash"}}, func(s fixture, choices []string) {
		winner := s.empty()
		s.cipher(winner.File, s.pragma()+`;
			create table t(id integer primary key, n, pad);
			create table other(x);
			with recursive ids(id) as (values(1) union all select id + 1 from ids where id < 300)
				insert into t select id, 1, randomblob(300) from ids`)
		winner.Push()
		loser := winner.OnNewClient(s.flags("--sync", "off")...)
		s.cipher(winner.File, "update t set n = 2 where id = 250")
		winner.Push()
		s.cipher(loser.File, "insert into other values(1)")
		loser.Fails(3, "push")
		switch choices[0] {
		case "remount":
			loser.Remount()
		case "crash":
			loser.Crash()
		}

		merge := loser.Client.Run("resolve", loser.Volume, "--merge")
		if merge.Code == 0 {
			s.Fatal("the pages were merged")
		}
		h.Mentions(s.T, merge.Stderr, "SQLite")
		loser.Do("resolve", "--reset")
		h.Equal(s.T, "after the reset", s.cipher(loser.File, audit), auditResult(301))
	})
}
