// Package transport is the network layer under Graft's two HTTP clients: the one for an
// S3 bucket and the one for a Graft server. It detects stalled requests, retries failed
// requests briefly, and fits uploads to the speed of the network.
//
// # Stalled requests
//
// A request has no deadline for its total time, because a large push over a slow
// network can take any time. Instead, a [Transport] fails a request with [ErrStalled]
// when no byte has moved for [StallTimeout], which is 10 seconds.
//
// On a congested network, a healthy connection can lose packet after packet and be
// silent for longer than that. So while another slow transfer of the same Transport
// still makes progress, a silent request gets up to two minutes.
//
// # What counts as progress
//
// Writing to a socket proves nothing, as the kernel may buffer a minute's worth of
// bytes. These events count as the progress of an upload:
//
//   - The peer acknowledges bytes. Only Linux reports that. On other systems, bytes
//     count once the kernel has accepted them.
//   - A store in a directory has synced a part of the file (see package objstore).
//   - A Graft server says in a heartbeat that it is passing bytes on to its own store
//     (see package httpremote).
//
// Progress goes to the [remote.Meter] in the upload's context, and the replica treats a
// push as alive for as long as its Meter is called. A push that only waits in line
// behind other uploads is alive too while their bytes move: see [UploadLimiter.ForwardProgress].
//
// # Size and number of uploads
//
// At first an [UploadLimiter] runs all uploads at once and at their full size. If the network
// proves slow, it keeps only as many bytes in flight as the network moves in about 3
// seconds, and asks its callers for smaller uploads, down to 256 KiB.
//
// # Retries
//
// [Retry] repeats a request through a failure of about a second, and waits up to a
// minute for a peer that is overloaded. Whether to wait out a longer outage is the
// decision of the layers above.
package transport
