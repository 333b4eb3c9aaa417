//! The builder methods that both layers have.

macro_rules! shared_options {
    () => {
        /// Names the resource in another way. Where `from` finds nothing, the usual name holds.
        ///
        /// Give it few possible values: each is a resource, with statistics and metrics of its own.
        pub fn resource(mut self, from: $crate::Extract) -> Self {
            self.config_mut().resource = Some(self.config_mut().reading(from));
            self
        }

        /// Says who is calling, for `access` rules and rules with `origin`.
        pub fn origin(mut self, from: $crate::Extract) -> Self {
            self.config_mut().origin = Some(self.config_mut().reading(from));
            self
        }

        /// Gives a value for rules with `by: name`. They pass a request in which `from` finds nothing.
        pub fn key(mut self, name: impl Into<String>, from: $crate::Extract) -> Self {
            let from = self.config_mut().reading(from);
            self.config_mut().keys.push((name.into(), from));
            self
        }

        /// Says how many permits a request takes. It takes one if `from` finds no whole number, or zero.
        ///
        /// # Panics
        /// If a fixed value is no whole number.
        #[track_caller]
        pub fn weight(mut self, from: $crate::Extract) -> Self {
            let from = from.checked("a whole number", $crate::layer::values::whole_number);
            self.config_mut().weight = Some(self.config_mut().reading(from));
            self
        }

        /// Like [`weight`](Self::weight), for a request whose real cost is known only later. [`Cost`](crate::Cost)
        /// or [`settle_with`](Self::settle_with) then corrects it, up or down; otherwise the estimate stands.
        ///
        /// # Panics
        /// If a fixed value is no whole number.
        #[track_caller]
        pub fn estimate(mut self, from: $crate::Extract) -> Self {
            self.config_mut().is_estimate = true;
            self.weight(from)
        }

        /// Settles each request at what `cost` makes of its response's status and headers, unless that is `None`.
        /// The request's weight, one by default, becomes an [`estimate`](Self::estimate).
        pub fn settle_with(
            mut self,
            cost: impl Fn(http::StatusCode, &http::HeaderMap) -> Option<u32> + Send + Sync + 'static,
        ) -> Self {
            let config = self.config_mut();
            config.is_estimate = true;
            config.real_cost = Some($crate::layer::hook::Hook(std::sync::Arc::new(cost)));
            self
        }

        /// Says how much a request matters under overload: `sheddable`, `normal` or `critical`, in any letter case.
        /// Anything else is normal. Take it from a header only if you trust those who can send that.
        ///
        /// # Panics
        /// If a fixed value is none of the three.
        #[track_caller]
        pub fn criticality(mut self, from: $crate::Extract) -> Self {
            let from =
                from.checked("`sheddable`, `normal` or `critical`", sluicegate_core::Criticality::from_name);
            self.config_mut().criticality = Some(self.config_mut().reading(from));
            self
        }

        /// Says how long the caller will wait for an answer: milliseconds, or a duration such as `2s`. A request
        /// does not queue beyond that. The gRPC layers also read `grpc-timeout`, and take the shorter.
        ///
        /// # Panics
        /// If a fixed value is no duration.
        #[track_caller]
        pub fn caller_timeout(mut self, from: $crate::Extract) -> Self {
            let from = from.checked("a duration such as `2s`", $crate::layer::values::timeout);
            self.config_mut().caller_timeout = Some(self.config_mut().reading(from));
            self
        }

        /// Neither checks nor counts the requests for which `skip` holds, such as health checks.
        pub fn skip_if(
            mut self,
            skip: impl Fn(&http::request::Parts) -> bool + Send + Sync + 'static,
        ) -> Self {
            self.config_mut().needs_parts = true;
            self.config_mut().skip = Some($crate::layer::hook::Hook(std::sync::Arc::new(skip)));
            self
        }

        /// Says which HTTP statuses are failures, in place of 500 to 599.
        pub fn failure_if(
            mut self,
            failed: impl Fn(http::StatusCode) -> bool + Send + Sync + 'static,
        ) -> Self {
            self.config_mut().is_failure = Some($crate::layer::hook::Hook(std::sync::Arc::new(failed)));
            self
        }

        fn config_mut(&mut self) -> &mut $crate::layer::config::Config {
            std::sync::Arc::make_mut(&mut self.config)
        }
    };
}

pub(crate) use shared_options;
