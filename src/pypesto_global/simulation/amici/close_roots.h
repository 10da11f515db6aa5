// AMICI's solver, with three changes. AMICI ends a simulation with an error if a root lies within
// the first step after an event, as when two switches nearly coincide; this reports that root like
// any other. And no step passes a root whose time is known ahead, so that error control sees the
// peak of a narrow pulse. And an event that undoes its own trigger is armed again.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstring>
#include <type_traits>
#include <vector>

#include "amici/exception.h"
#include "amici/model.h"
#include "amici/solver_cvodes.h"
#include "amici/solver_idas.h"

namespace amici {

template <class Base> class CloseRootSolver : public Base {
  public:
    Solver *clone() const override { return new CloseRootSolver(*this); }

    int solve(realtype tout, int itask) const override {
        return past_the_last_root([&] { return solve_in_segments(tout, itask); });
    }

    // As for adjoints, which record the steps.
    int solve_f(realtype tout, int itask, int *checkpoints) const override {
        return past_the_last_root([&] { return Base::solve_f(tout, itask, checkpoints); });
    }

  private:
    // A transient whose steps are too short to move the clock would find its own root again.
    template <class Advance> int past_the_last_root(Advance advance) const {
        if (!this->solver_was_called_F_) uncounted_steps_ = 0, last_root_ = NAN;
        if (this->force_reinit_postprocess_F_) rearm_events();
        int status = advance();
        for (int n = 0; n < 1000 && status == AMICI_ROOT_RETURN && this->t_ == last_root_; n++) {
            // AMICI 1.2 keeps a root until it is read, and would report it in place of the next.
            std::vector<int> passed(this->user_data_.first->ne);
            this->get_root_info(passed.data());
            status = advance();
        }
        if (status == AMICI_ROOT_RETURN) last_root_ = this->t_;
        return status;
    }

    void rearm_events() const {
        Model *model = this->user_data_.first;
        std::vector<realtype> roots(model->ne);
        model->froot(this->t_, this->x_, this->dx_, roots);
        ModelState state = model->get_model_state();
        for (int e = 0; e < model->ne; e++)
            if (roots[e] < 0) state.h[e] = 0;
        model->set_model_state(state);
    }

    int solve_in_segments(realtype tout, int itask) const {
        for (;;) {
            const realtype end = next_root(tout);
            if (end < tout || itask == AMICI_NORMAL) this->set_stop_time(end);
            const int status = solve_once(end, itask);
            if (status < 0 || status == AMICI_ROOT_RETURN || end == tout) return status;
            if (itask != AMICI_NORMAL) return AMICI_SUCCESS;
        }
    }

    // Just past the first root that turns while the states stand still, or else `high`.
    realtype next_root(realtype high) const {
        Model *model = this->user_data_.first;
        std::vector<realtype> now(model->ne), later(model->ne);
        const auto has_turned = [&](realtype t) {
            model->froot(t, this->x_, this->dx_, later);
            for (int e = 0; e < model->ne; e++)
                if ((now[e] < 0) != (later[e] < 0)) return true;
            return false;
        };
        const realtype tout = high;
        realtype low = this->t_ + 1e-9 * std::fabs(this->t_) + 1e-12 * (tout - this->t_);
        model->froot(low, this->x_, this->dx_, now);
        if (low >= tout || !has_turned(tout)) return tout;
        for (int halving = 0; halving < 60; halving++) {
            const realtype middle = (low + high) / 2;
            (has_turned(middle) ? high : low) = middle;
        }
        high += 1e-10 * std::fabs(high);
        return high + 1e-9 * std::fabs(high) < tout ? high : tout;
    }

    int solve_once(realtype tout, int itask) const {
        if (this->force_reinit_postprocess_F_) {
            long steps = 0;
            this->get_num_steps(this->solver_memory_.get(), &steps);
            if (restarts_into_a_root(tout)) {
                // The integrator's own count has been reset, and the limit must still hold.
                if ((uncounted_steps_ += steps) > this->get_max_steps())
                    throw IntegrationFailure(AMICI_TOO_MUCH_WORK, tout);
                this->force_reinit_postprocess_F_ = false;
                this->solver_was_called_F_ = true;
                return AMICI_ROOT_RETURN;
            }
        }
        return Base::solve(tout, itask);
    }

    // AMICI 1.2 returns whether the first step met a root. Earlier versions throw an error.
    bool restarts_into_a_root(realtype tout) const {
        if constexpr (!std::is_void_v<decltype(this->reinit_post_process_f(tout))>) {
            return this->reinit_post_process_f(tout);
        } else {
            try {
                this->reinit_post_process_f(tout);
            } catch (AmiException const &error) {
                if (std::strstr(error.what(), "error code 2.")) return true; // the code of a root
                throw;
            }
            return false;
        }
    }

    mutable long uncounted_steps_ = 0;
    mutable realtype last_root_ = NAN;
};

} // namespace amici
