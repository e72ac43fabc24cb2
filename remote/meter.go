package remote

import "context"

// A Meter is called during an upload with the number of bytes that have just reached
// the remote. A call with zero bytes means that the upload is not stalled although it
// has nothing new to count: the network is moving other calls' bytes, or bytes that are
// being sent a second time.
//
// A Meter must not block, and must be safe for concurrent calls.
type Meter func(bytes int64)

type meterKey struct{}

// WithMeter returns a context whose uploads report to m. WritePages reports the size of
// the pages before compression.
func WithMeter(ctx context.Context, m Meter) context.Context {
	return context.WithValue(ctx, meterKey{}, m)
}

// MeterOf returns the context's Meter, or nil.
func MeterOf(ctx context.Context) Meter {
	m, _ := ctx.Value(meterKey{}).(Meter)
	return m
}

// Add calls m unless it is nil.
func (m Meter) Add(bytes int64) {
	if m != nil {
		m(bytes)
	}
}
