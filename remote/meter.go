package remote

import "context"

// A Meter is told of the bytes that reach the remote, while they do. Zero bytes
// say that the link is at work, though on something else: other calls' bytes,
// or some that are sent again. It must not wait, and calls may overlap.
type Meter func(bytes int64)

type meterKey struct{}

// WithMeter returns a context whose uploads report to m. WritePages counts the
// bytes of pages, as they are before compression.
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
