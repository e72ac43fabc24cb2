package compat

import (
	"path/filepath"
	"testing"
	"time"

	"graft/integration/harness"
)

// bothWays runs a subtest with the release first and this tree second, and
// another with the two swapped.
func bothWays(t *testing.T, test func(t *testing.T, first, second string)) {
	eachRelease(t, func(t *testing.T, r *release) {
		t.Run("release first", func(t *testing.T) {
			t.Parallel()
			test(t, r.binary(t), harness.Binary(t))
		})
		t.Run("tree first", func(t *testing.T) {
			t.Parallel()
			test(t, harness.Binary(t), r.binary(t))
		})
	})
}

// A fleet upgrades one machine at a time, so two versions use one store at once.
// The server runs the first version, and so each version serves the other.
func TestTwoVersionsShareARemote(t *testing.T) {
	bothWays(t, func(t *testing.T, first, second string) {
		for name, start := range map[string]func(harness.T) *harness.Remote{
			"directory": harness.DirRemote,
			"s3":        harness.S3Remote,
			"server": func(t harness.T) *harness.Remote {
				return harness.StartServerBinary(t, first, harness.DirRemote(t)).Remote()
			},
		} {
			t.Run(name, func(t *testing.T) {
				remote := start(t)
				a := newClient(t, first, remote)
				b := newClient(t, second, remote)
				takeTurnsOnADatabase(t, a, b)
				conflict(t, a, b)
				readRewrittenHistory(t, a, b)
			})
		}
	})
}

func takeTurnsOnADatabase(t *testing.T, a, b *harness.Client) {
	const query = "select group_concat(writer) from t"
	onA := harness.OpenSQLite(t, a.Mount("db", "--create"), "pragma journal_mode=wal", "create table t as select 'a' as writer")
	a.OK("push", "db")

	onB := harness.OpenSQLite(t, b.Mount("db"))
	onB.Want(query, "a")
	onB.Exec("insert into t values ('b')")
	b.OK("push", "db")

	onA.Await(query, "a,b")
	onA.Exec("insert into t values ('a')")
	onB.Await(query, "a,b,a")
	onB.Want("pragma integrity_check", "ok")
	onA.Close()
	onB.Close()
}

func conflict(t *testing.T, winner, loser *harness.Client) {
	won := winner.Mount("race", "--create", "--sync", "off")
	lost := loser.Mount("race", "--sync", "off")
	harness.WriteFile(t, won, []byte("won"))
	harness.WriteFile(t, lost, []byte("lost"))
	winner.OK("push", "race")
	harness.Mentions(t, loser.Fails(3, "push", "race"), "conflict")

	loser.OK("resolve", "race", "--fork", "saved")
	harness.Equal(t, "the winner's commit", loser.OK("export", "race", "-"), "won")
	harness.Equal(t, "the loser's commit", winner.OK("export", "saved", "-"), "lost")
}

// The writer makes every kind of stored object. The reader has cached nothing.
func readRewrittenHistory(t *testing.T, writer, reader *harness.Client) {
	source := filepath.Join(harness.TempDir(t), "source")
	var versions [][]byte
	for seed := range uint64(3) {
		versions = append(versions, harness.Random(seed, 5*harness.MiB+1))
		harness.WriteFile(t, source, versions[seed])
		writer.OK("import", "--create", "file", source)
	}
	writer.OK("fork", "file", "forked")
	writer.OK("restore", "file", "--at", "2")
	writer.OK("checkpoint", "file", "--at", "2")
	writer.OK("create", "deleted")
	writer.OK("delete", "deleted", "--yes")

	// One version marks the unused objects, and the other deletes them.
	writer.OK("gc", "--grace", "1s")
	time.Sleep(2 * time.Second)
	reader.OK("gc", "--grace", "1s")

	harness.WantFile(t, reader.Mount("file"), versions[1])
	harness.WantFile(t, reader.Mount("forked"), versions[2])
	harness.Mentions(t, reader.Fails(1, "export", "file", "-", "--at", "1"), "oldest commit is 2")
	harness.Mentions(t, reader.Fails(1, "log", "deleted"), "was deleted")
	for _, client := range []*harness.Client{writer, reader} {
		client.OK("verify", "file")
		client.OK("verify", "forked")
	}
}

func TestATokenOfOneVersionWorksOnTheOther(t *testing.T) {
	bothWays(t, func(t *testing.T, first, second string) {
		issuer := newClient(t, first, nil)
		key := filepath.Join(harness.TempDir(t), "key")
		issuer.OK("token", "keygen", key)
		server := harness.StartServerBinary(t, second, harness.DirRemote(t), "--key-file", key+".pub")
		clientWith := func(access string) *harness.Client {
			client := newClient(t, first, server.Remote())
			token := issuer.OK("token", "issue", "--key-file", key, "--volume", "*", "--access", access)
			client.Env = append(client.Env, "GRAFT_TOKEN="+token)
			return client
		}

		clientWith("admin").OK("create", "v")
		reader := clientWith("read")
		harness.Mentions(t, reader.OK("list"), "v")
		harness.Mentions(t, reader.Fails(1, "delete", "v", "--yes"), "admin")
	})
}

// This is an upgrade after a crash in one direction, and a downgrade in the other.
func TestOneVersionRecoversTheOthersDataDirectory(t *testing.T) {
	bothWays(t, func(t *testing.T, first, second string) {
		remote := harness.DirRemote(t)
		client := newClient(t, first, remote)
		m := client.NewMount(remote, "v", harness.TempDir(t), "--create", "--sync", "off")
		harness.SQL(t, m.File, "pragma journal_mode=wal", "create table t as select 'pushed' as a")
		m.Push()
		harness.SQL(t, m.File, "insert into t values ('unpushed')")
		harness.WriteFile(t, m.SideFile("side"), []byte("beside"))
		client.KillDaemon()

		client.Binary = second
		m.MountAgain()
		harness.WantFile(t, m.SideFile("side"), []byte("beside"))
		harness.WantSQL(t, m.File, "select group_concat(a) from t", "pushed,unpushed")
		harness.WantSQL(t, m.FileOnNewClient(), "select group_concat(a) from t", "pushed,unpushed")
		m.Do("verify")
	})
}
