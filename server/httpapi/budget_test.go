package httpapi

import (
	"bufio"
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"graft"
	"graft/internal/objstore/memstore"
	"graft/internal/pageset"
	"graft/internal/token"
	"graft/internal/transport"
	"graft/remote"
	"graft/server"
	"graft/server/internal/memory"
)

// takeAll takes as much of a budget as a token can, and returns the amount.
func takeAll(b *budget, id tokenID) (n int64) {
	for step := b.limit; step > 0; step /= 2 {
		for b.take(id, step) == nil {
			n += step
		}
	}
	return n
}

func TestTokensShareABudget(t *testing.T) {
	b := newBudget("calls", 900)
	for i, share := range []int64{900, 300, 100} {
		if got := takeAll(b, tokenID{byte(i)}); got != share {
			t.Errorf("token %d got %d, want %d", i, got, share)
		}
	}
	for i := range 256 {
		takeAll(b, tokenID{byte(i)})
	}
	if b.total > 1350 {
		t.Errorf("all tokens together got %d", b.total)
	}
	for id, n := range b.held {
		b.give(id, n)
	}
	if b.total != 0 || len(b.held) != 0 {
		t.Errorf("%d are left with %d tokens", b.total, len(b.held))
	}
}

func TestAHugeCallIsChargedAQuarterOfTheBudget(t *testing.T) {
	b := newBudget("bytes", 400)
	accounts := make([]*account, 4)
	for i := range accounts {
		accounts[i] = &account{budget: b}
		want(t, accounts[i].Take(1000), nil)
	}
	late := &account{budget: b}
	want(t, late.Take(1), transport.ErrBusy)
	accounts[0].Give(950)
	want(t, late.Take(50), nil)
	late.close()
	for _, m := range accounts {
		m.close()
	}
	if b.total != 0 {
		t.Errorf("%d bytes are left", b.total)
	}
}

func TestAccessIsCheckedBeforeAnyBudget(t *testing.T) {
	g := tokenServer{key: newKey()}
	s := New(newBackend(t), Options{Keys: []ed25519.PublicKey{publicOf(g.key)}})
	for procedure, route := range routes {
		if route.access == token.Read {
			continue
		}
		r := httptest.NewRequest(http.MethodPost, procedure, strings.NewReader("request"))
		r.Header.Set("Authorization", "Bearer "+g.issue(route.access-1))
		want(t, errorOf(s.admit(All, &call{route: routeOf(procedure)}, r)), graft.ErrDenied)
	}
}

// Each call whose memory grows with the volume must be refused when its budget is
// used up, and give back all that it took otherwise.
func TestCallsTakeTheirMemoryFromABudget(t *testing.T) {
	t.Parallel()
	store := memstore.New()
	writer := must(server.New(store, server.Options{IndexCommits: 1}))
	at := must(commitOn(t.Context(), writer, newVolume(t, writer, "", 2), 3))
	want(t, writer.Close(), nil)
	backend := backendOn(t, store)
	must(backend.Snapshot(t.Context(), at.Volume, graft.Point{}))

	calls := routeCases()
	calls["Snapshot"] = routeCase{call: func(ctx context.Context, r remote.Remote, s graft.Snapshot) error {
		return errorOf(r.Snapshot(ctx, s.Volume, graft.Point{LSN: 1}))
	}}
	calls["PullGraft"] = routeCase{call: func(ctx context.Context, r remote.Remote, s graft.Snapshot) error {
		return errorOf(r.PullGraft(ctx, remote.PullRequest{From: graft.Snapshot{Volume: s.Volume}}))
	}}
	calls["Commit"] = routeCase{call: func(ctx context.Context, r remote.Remote, s graft.Snapshot) error {
		return errorOf(commitOn(ctx, r, s, 1))
	}}
	s := New(backend, Options{})
	var (
		mu      sync.Mutex
		refused func()
	)
	client := clientOf(t, listen(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		recorded := httptest.NewRecorder()
		s.ServeHTTP(recorded, r)
		mu.Lock()
		defer mu.Unlock()
		if strings.Contains(recorded.Body.String(), "the server is busy") {
			refused()
		}
		w.Header().Set("Content-Type", recorded.Header().Get("Content-Type"))
		_, _ = recorded.Body.WriteTo(w)
	})), "")
	for _, name := range []string{"List", "Snapshot", "PullCommits", "PullGraft", "ReadPages", "Fork", "Restore", "Commit"} {
		b := s.budgets.workBytes
		if name == "ReadPages" {
			b = s.budgets.readBytes
		}
		at = must(backend.Snapshot(t.Context(), at.Volume, graft.Point{}))
		held := takeAll(b, tokenID{})
		mu.Lock()
		refused = func() { b.give(tokenID{}, held) }
		mu.Unlock()
		if err := calls[name].call(t.Context(), client, at); err != nil || b.total != 0 {
			t.Fatalf("%s was not refused, or kept memory: %d bytes are held, %v", name, b.total, err)
		}
	}
}

func TestACommitCannotMakeManyExtentsOfFewPages(t *testing.T) {
	backend := newBackend(t)
	base := newVolume(t, backend, "", 1)
	client := clientOf(t, listen(t, New(backend, Options{})), "")
	req := remote.CommitRequest{Base: base, ID: graft.NewCommitID(), Client: remote.NewClientID(), Length: graft.MaxLength, Lost: scatteredPages()}
	want(t, errorOf(client.Commit(t.Context(), req)), graft.ErrTooLarge)

	segment := must(client.WritePages(t.Context(), base.Volume, remote.PagesOf(somePages(1))))[0]
	req.Lost = nil
	req.Segments = []remote.Segment{segment, segment}
	err := errorOf(client.Commit(t.Context(), req))
	want(t, err, graft.ErrInvalid)
	if !strings.Contains(err.Error(), "the same pages of segment") {
		t.Errorf("it was refused only after its extents were made: %v", err)
	}
}

// A peakAccount records the most memory that a call had.
type peakAccount struct {
	mu         sync.Mutex
	used, peak int64
}

func (m *peakAccount) Take(bytes int64) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.used += bytes
	m.peak = max(m.peak, m.used)
	return nil
}

func (m *peakAccount) Give(bytes int64) { _ = m.Take(-bytes) }

func TestAReadIsChargedForEachRunOfPages(t *testing.T) {
	backend := newBackend(t)
	at := must(backend.Commit(t.Context(), remote.CommitRequest{
		Base: newVolume(t, backend, "", 1), ID: graft.NewCommitID(), Client: remote.NewClientID(), Length: graft.MaxLength,
	}))
	var m peakAccount
	pages := pageset.Within(scatteredPages(), 0, 1<<16)
	must(backend.ReadPages(memory.WithAccount(t.Context(), &m), at, pages, func(remote.Page) error { return nil }))
	if spans := 16 * int64(pages.GetCardinality()); m.peak < spans {
		t.Errorf("it was charged %d bytes, but its spans alone take %d", m.peak, spans)
	}
}

func TestMaintenanceWaitsForItsBudgetUntilTheServerStops(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := New(nil, Options{Limits: Limits{Maintenance: 1}})
		as := func(id byte) context.Context {
			return context.WithValue(t.Context(), callKey{}, &call{token: tokenID{id}})
		}
		release := must(s.budgets.awaitMaintenance(as(1), s.stopping))
		results := make(chan error, 2)
		for range 2 {
			go func() { results <- errorOf(s.budgets.awaitMaintenance(as(1), s.stopping)) }()
		}
		synctest.Wait()
		if len(results) > 0 {
			t.Fatal("a call did not wait")
		}
		must(s.budgets.awaitMaintenance(as(2), s.stopping))()
		release()
		want(t, <-results, nil)
		s.stop()
		want(t, <-results, errStopping)
	})
}

func TestEveryMaintenanceCallWaitsForItsBudget(t *testing.T) {
	backend := newBackend(t)
	at := newVolume(t, backend, "", 1)
	s := New(backend, Options{})
	client := clientOf(t, listen(t, s), "")
	for _, name := range []string{"Verify", "Checkpoint", "Collect"} {
		b := s.budgets.maintenance
		want(t, b.await(t.Context(), tokenID{}, b.limit), nil)
		ended := make(chan error, 1)
		go func() { ended <- routeCases()[name].call(t.Context(), client, at) }()
		for waits := false; !waits; time.Sleep(time.Millisecond) {
			if len(ended) > 0 {
				t.Fatalf("%s did not wait: %v", name, <-ended)
			}
			b.mu.Lock()
			waits = b.freed != nil
			b.mu.Unlock()
		}
		b.give(tokenID{}, b.limit)
		want(t, <-ended, nil)
	}
}

func TestTheLimitOnHeadersIsExact(t *testing.T) {
	conn := must(net.Dial("tcp", listen(t, New(newBackend(t), Options{})).Host))
	defer conn.Close()
	responses := bufio.NewReader(conn)
	const start, end = "GET /healthz HTTP/1.1\r\nHost: graft\r\nPadding: ", "\r\n\r\n"
	for extra, status := range []int{http.StatusOK, http.StatusRequestHeaderFieldsTooLarge} {
		must(fmt.Fprint(conn, start, strings.Repeat("x", 16<<10+extra-len(start+end)), end))
		resp, err := http.ReadResponse(responses, nil)
		want(t, err, nil)
		want(t, errors.Join(errorOf(io.ReadAll(resp.Body)), resp.Body.Close()), nil)
		if resp.StatusCode != status {
			t.Errorf("16 KiB and %d bytes got %s", extra, resp.Status)
		}
	}
}
