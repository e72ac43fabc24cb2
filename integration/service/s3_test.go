package service

import (
	"fmt"
	"strings"
	"testing"

	h "graft/integration/harness"
	"graft/internal/objstore/s3test"
)

func TestAPushMakesOneCommitWhateverS3Does(t *testing.T) {
	t.Parallel()
	remote, proxy := h.ProxiedS3Remote(t)
	m := h.NewMount(t, remote)
	var content []byte
	commits := 0
	// Six faults in a row outlast a call's own retries, and reach the daemon.
	for _, c := range []struct {
		times int
		fault s3test.Fault
	}{{1, s3test.LoseReply}, {6, s3test.LoseReply}, {2, s3test.Drop}, {2, s3test.Conflict}, {2, s3test.InternalError}, {6, s3test.SlowDown}} {
		for _, objects := range []string{"/log/", "/segments/"} {
			proxy.Reset()
			proxy.SetRule(s3test.Times(c.times, "PUT", objects, c.fault))
			commits++
			content = h.Random(uint64(commits), 3*h.Page)
			h.WriteAt(t, m.File, 0, content)
			m.Push()
			if status := m.Status(); proxy.Counts().Faults == 0 || status.RemoteLSN != int64(commits) || status.State == "conflict" {
				t.Fatalf("after %+v on %s, with %+v: %+v", c, objects, proxy.Counts(), status)
			}
		}
	}
	proxy.SetRule(nil)
	h.Equal(t, "commits", len(m.Client.Log(m.Volume)), commits)
	m.WantEverywhere(content)
	m.Do("verify")
}

func TestStallsAreGivenUpAndRetried(t *testing.T) {
	t.Parallel()
	remote, proxy := h.ProxiedS3Remote(t)
	writer := h.NewMount(t, remote)
	content := h.Random(1, 64*h.KiB)
	h.WriteAt(t, writer.File, 0, content)
	writer.Push()
	reader := writer.OnNewClient("--sync", "off")

	stallGet := s3test.Times(1, "GET", "/segments/", s3test.StallBody)
	stallPut := s3test.Times(1, "PUT", "/log/", s3test.Stall)
	proxy.SetRule(func(req s3test.Request) s3test.Fault { return max(stallGet(req), stallPut(req)) })
	h.WriteAt(t, writer.File, 0, h.Random(2, h.Page))
	h.WantFile(t, reader.File, content)
	writer.Push()
	h.Equal(t, "stalls", proxy.Counts().Faults, 2)
	h.Equal(t, "commits", len(writer.Client.Log(writer.Volume)), 2)
}

func TestListingsOfMoreThanAThousandKeys(t *testing.T) {
	t.Parallel()
	const commits = 1010
	remote, proxy := h.ProxiedS3Remote(t)
	client := h.NewClient(t, remote)
	client.OK("create", "long")
	// The objects are the same in a directory, where they are made faster.
	volume, err := openLite(t, "file://"+remote.Objects).Volume(t.Context(), "long")
	h.Must(t, err)
	for range commits {
		_, err := volume.Update(t.Context(), incrementCounter)
		h.Must(t, err)
	}
	h.Equal(t, "commits", len(client.Log("long")), commits)
	client.OK("checkpoint", "long")
	proxy.SetRule(s3test.Times(1, "LIST", "/segments/", s3test.CutBody))
	client.OK("gc", "--grace", "0s")
	h.Equal(t, "faults", proxy.Counts().Faults, 1)
	if left := len(h.Files(remote.Objects)); left > 20 {
		t.Errorf("%d objects are left of one commit", left)
	}
	h.Must(t, checkCounter(t.Context(), openLite(t, remote.URL), "long", commits))
}

func TestExpiredKeysKeepTheCommits(t *testing.T) {
	t.Parallel()
	remote, proxy := h.ProxiedS3Remote(t)
	m := h.NewMount(t, remote)
	content := h.Random(1, h.Page)
	proxy.SetRule(s3test.Times(-1, "", "", s3test.ExpiredKeys))
	h.WriteAt(t, m.File, 0, content)
	h.Mentions(t, m.AwaitState("rejected").LastError, "expired")
	wantOneLineWith(t, m.Fails(1, "push"), "expired")
	h.Equal(t, "unpushed commits", m.Status().UnpushedCommits, 1)
	proxy.SetRule(nil)
	m.WantEverywhere(content)
}

func TestAStoreWithoutTheCreateOnlyPutIsRefusedForWriting(t *testing.T) {
	t.Parallel()
	for name, fault := range map[string]s3test.Fault{"ignores": s3test.IgnoreCondition, "refuses": s3test.RefuseCondition} {
		t.Run(name, func(t *testing.T) {
			remote, proxy := h.ProxiedS3Remote(t)
			client := h.NewClient(t, remote)
			rule := func(req s3test.Request) s3test.Fault {
				if req.CreateOnly {
					return fault
				}
				return s3test.None
			}
			proxy.SetRule(rule)
			wantOneLineWith(t, client.Fails(1, "create", "v"), "If-None-Match")

			// As if the bucket had been copied there from a good store.
			proxy.SetRule(nil)
			volume, err := openLite(t, remote.URL).Create(t.Context(), "v")
			h.Must(t, err)
			_, err = volume.Update(t.Context(), incrementCounter)
			h.Must(t, err)
			proxy.SetRule(rule)
			file := client.Mount("v")
			h.WantFile(t, file, counterFile(1))
			h.WriteAt(t, file, 0, counterFile(2))
			wantOneLineWith(t, client.Fails(1, "push", "v"), "If-None-Match")
			h.Equal(t, "commits", len(h.NewClient(t, remote).Log("v")), 1)
		})
	}
}

func TestAServerWhoseKeysExpireIsAnOutageToItsClients(t *testing.T) {
	t.Parallel()
	store, proxy := h.ProxiedS3Remote(t)
	server := h.StartServer(t, store)
	m := h.NewMount(t, server.Remote())
	content := h.Random(1, h.Page)
	proxy.SetRule(s3test.Times(-1, "", "", s3test.ExpiredKeys))
	h.WriteAt(t, m.File, 0, content)
	m.AwaitState("offline")
	h.Mentions(t, server.Log(), "expired")
	proxy.SetRule(nil)
	m.WantEverywhere(content)

	client := h.NewClient(t, store)
	start := func(url string) string { return client.Fails(1, "server", "--store", url, "--listen", "127.0.0.1:0") }
	wantOneLineWith(t, start(strings.Replace(store.URL, s3test.Bucket, "nowhere", 1)), fmt.Sprintf("no bucket %q", "nowhere"))
	client.Env = append(client.Env, "AWS_SECRET_ACCESS_KEY=wrong")
	wantOneLineWith(t, start(store.URL), "wrong keys")
}
