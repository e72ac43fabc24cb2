package httpapi

import (
	"net/http/httputil"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"

	"graft/internal/objstore/memstore"
	"graft/remote"
	"graft/remote/httpremote"
	"graft/remote/remotetest"
)

// The proxy picks the role by the prefix of a call's path, and alternates between the two
// servers of that role.
func TestContractThroughARoundRobinProxy(t *testing.T) {
	remotetest.Run(t, func(t *testing.T) (remote.Remote, remote.Remote) {
		store := memstore.New()
		pools := map[bool][]*url.URL{}
		for _, role := range []Role{Metastore, Metastore, Pagestore, Pagestore} {
			pools[role == Pagestore] = append(pools[role == Pagestore], listen(t, New(backendOn(t, store), Options{Role: role})))
		}
		var requests atomic.Uint32
		proxy := listen(t, &httputil.ReverseProxy{Rewrite: func(r *httputil.ProxyRequest) {
			r.SetURL(pools[strings.HasPrefix(r.In.URL.Path, "/graft.v1.Pagestore/")][requests.Add(1)%2])
		}})
		return clientOf(t, proxy, ""), connectWith(t, httpremote.Options{Metastore: pools[false][0], Pagestore: pools[true][1]})
	})
}
