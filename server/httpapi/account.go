package httpapi

import "sync"

// An account takes the memory of one call from a budget. It implements memory.Account.
type account struct {
	budget *budget
	token  tokenID

	mu sync.Mutex // guards the fields below; taken before the budget's
	// used is the memory that the call uses. charged is what it holds of the budget.
	used, charged int64
}

// chargeFor caps a call's charge at a quarter of the limit. So a call on a huge volume
// can run, but only a few such calls at a time.
func (a *account) chargeFor(used int64) int64 { return min(used, a.budget.limit/4) }

func (a *account) Take(bytes int64) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	charge := a.chargeFor(a.used + bytes)
	if err := a.budget.take(a.token, charge-a.charged); err != nil {
		return err
	}
	a.used += bytes
	a.charged = charge
	return nil
}

func (a *account) Give(bytes int64) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.used -= bytes
	charge := a.chargeFor(a.used)
	a.budget.give(a.token, a.charged-charge)
	a.charged = charge
}

// close gives back all that the call still holds. It is called when the call has ended.
func (a *account) close() { a.Give(a.used) }
