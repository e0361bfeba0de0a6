"""Methods, their steps and seeds under the same churn, in the simulator or on processes."""
