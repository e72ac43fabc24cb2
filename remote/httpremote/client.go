package httpremote

import (
	"cmp"
	"net/url"
	"time"

	"connectrpc.com/connect"
	"golang.org/x/sync/semaphore"

	"graft/internal/transport"
	"graft/remote"
	"graft/remote/wire"
	"graft/remote/wire/wireconnect"
)

// maxMessageSize limits one message of a response. The largest messages are grafts,
// because of their sets of pages.
const maxMessageSize = 1 << 30

// Options say where a server is, and how to reach it.
type Options struct {
	// Metastore is the server's URL.
	Metastore *url.URL
	// Pagestore is the URL for pages. If it is nil, Metastore is used.
	Pagestore   *url.URL
	Credentials remote.Credentials
	// StallTimeout is how long a request may move no byte before it fails. Zero means
	// transport.StallTimeout.
	StallTimeout time.Duration
}

type client struct {
	meta      wireconnect.MetastoreClient
	pages     wireconnect.PagestoreClient
	transport *transport.Transport
	// uploadingPages limits the pages that all calls together are uploading.
	uploadingPages *semaphore.Weighted
	// Small uploads are limited separately, so that they do not wait behind large ones.
	smallUploads, bulkUploads *transport.UploadLimiter
}

// New returns a client of a server. It makes no request.
func New(opts Options) (remote.Remote, error) {
	rt, err := transport.New(opts.Credentials.RootCAs, cmp.Or(opts.StallTimeout, transport.StallTimeout))
	if err != nil {
		return nil, err
	}
	sender := httpClient{transport: rt, token: opts.Credentials.Token}
	options := connect.WithClientOptions(connect.WithReadMaxBytes(maxMessageSize), connect.WithAcceptCompression("gzip", nil, nil))
	return &client{
		meta:           wireconnect.NewMetastoreClient(sender, opts.Metastore.String(), options),
		pages:          wireconnect.NewPagestoreClient(sender, cmp.Or(opts.Pagestore, opts.Metastore).String(), options),
		transport:      rt,
		uploadingPages: semaphore.NewWeighted(2 * uploadsPerCall * wire.MaxWritePages),
		smallUploads:   transport.NewUploadLimiter(),
		bulkUploads:    transport.NewUploadLimiter(),
	}, nil
}

func (c *client) Close() error {
	c.transport.CloseIdleConnections()
	return nil
}
