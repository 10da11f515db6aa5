// AMICI ends a simulation with an error if a root lies within the first step after an event, as
// when two switches nearly coincide. This solver reports that root like any other.
#pragma once

#include <cmath>
#include <cstring>

#include "amici/exception.h"
#include "amici/solver_cvodes.h"
#include "amici/solver_idas.h"

namespace amici {

template <class Base> class CloseRootSolver : public Base {
  public:
    Solver *clone() const override { return new CloseRootSolver(*this); }

    // A transient whose steps are too short to move the clock would find its own root again.
    int solve(realtype tout, int itask) const override {
        if (!this->solver_was_called_F_) uncounted_steps_ = 0, last_root_ = NAN;
        int status = solve_once(tout, itask);
        for (int n = 0; n < 1000 && status == AMICI_ROOT_RETURN && this->t_ == last_root_; n++)
            status = solve_once(tout, itask);
        if (status == AMICI_ROOT_RETURN) last_root_ = this->t_;
        return status;
    }

  private:
    int solve_once(realtype tout, int itask) const {
        if (this->force_reinit_postprocess_F_) {
            long steps = 0;
            this->get_num_steps(this->solver_memory_.get(), &steps);
            try {
                this->reinit_post_process_f(tout);
            } catch (AmiException const &error) {
                if (!std::strstr(error.what(), "error code 2.")) throw; // the code of a root
                // The integrator's own count has been reset, and the limit must still hold.
                if ((uncounted_steps_ += steps) > this->get_max_steps())
                    throw IntegrationFailure(AMICI_TOO_MUCH_WORK, tout);
                this->force_reinit_postprocess_F_ = false;
                return AMICI_ROOT_RETURN;
            }
        }
        return Base::solve(tout, itask);
    }

    mutable long uncounted_steps_ = 0;
    mutable realtype last_root_ = NAN;
};

} // namespace amici
